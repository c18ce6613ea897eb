"""The parts of the report: its answer, its figures and its page."""
