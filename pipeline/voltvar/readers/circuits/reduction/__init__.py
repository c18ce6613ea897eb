"""A small circuit that behaves like a large one at the buses that matter. `docs/large-feeders.md` has the method."""
