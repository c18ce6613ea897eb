"""The commands that need no study: `init` and `inspect`."""
