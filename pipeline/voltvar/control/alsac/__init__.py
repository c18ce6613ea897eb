"""Augmented-Lagrangian soft actor-critic, as a d3rlpy algorithm for any constrained task."""

from voltvar.control.alsac.algorithm import ALSAC, ALSACConfig

__all__ = ["ALSAC", "ALSACConfig"]
