"""The learned controller. `path` is the place to start reading."""
