"""Controllers: the baselines, and the learned ones with their safety layer."""

from voltvar.control.controller.learned import load_controller
from voltvar.control.loop import Controller

__all__ = ["Controller", "load_controller"]
