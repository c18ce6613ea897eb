"""Offline pretraining and online fine-tuning."""

import contextlib
import io

with contextlib.redirect_stderr(io.StringIO()):  # d3rlpy imports gym, which prints a notice
    import d3rlpy  # noqa: F401
