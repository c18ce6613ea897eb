"""Scoring on the true grid, plots and the report."""
