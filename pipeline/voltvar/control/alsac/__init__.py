"""Augmented-Lagrangian soft actor-critic, as a d3rlpy algorithm for any constrained task."""

from voltvar.control.alsac.algorithm import ALSAC
from voltvar.control.alsac.config import ALSACConfig

__all__ = ["ALSAC", "ALSACConfig"]
