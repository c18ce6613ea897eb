"""Process set-up, compilation, users' code, and what a stage logs."""
