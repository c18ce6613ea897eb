"""A study's true grid, served as field equipment."""
