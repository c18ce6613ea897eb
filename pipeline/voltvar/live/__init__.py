"""The live service: a controller on real equipment, and an emulator that stands in for that."""
