"""Safe Volt/VAR control of distribution feeders, learned in two stages.

The names that each subpackage lists in `__all__` are public. Everything else may change.
"""

__version__ = "0.1.0"
