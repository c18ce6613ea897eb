"""Settings for the controls that a feeder already has, and their fit. `docs/settings.md` explains the method."""
