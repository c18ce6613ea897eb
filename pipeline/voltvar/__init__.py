"""Safe Volt/VAR control of distribution feeders, learned in two stages.

The names that each subpackage lists in `__all__` are public. Everything else may change.
"""

import sys

from voltvar.runtime.released import MovedModules

__version__ = "0.1.0"
sys.meta_path.append(MovedModules())
