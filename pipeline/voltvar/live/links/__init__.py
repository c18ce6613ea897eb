"""The protocols by which the service reads and writes points."""
