"""Commissioning: the proof, on the equipment itself, that each row of `points.csv` means what it says."""
