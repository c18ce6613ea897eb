"""Load and PV series, and the days that each stage may use."""

from voltvar.history.series import History
from voltvar.history.simbench import assign_profiles, simbench_history

__all__ = ["History", "assign_profiles", "simbench_history"]
