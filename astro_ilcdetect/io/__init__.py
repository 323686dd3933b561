"""Reading maps and text, and writing catalogues, regions and maps."""
