"""The page of results: one HTML file that says what was found, and whether to believe it."""
