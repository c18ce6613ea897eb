"""The methods that a learned controller is compared with: curves, dead bands and optimal power flows."""
