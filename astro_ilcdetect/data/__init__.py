"""The cubes, and the description of their bands."""
