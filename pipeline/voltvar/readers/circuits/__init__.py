"""Unbalanced feeders: from an OpenDSS script to the model that the stages work on."""
