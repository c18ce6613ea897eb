"""The rows that the critics of change learn from, as named records.

d3rlpy carries an observation and a reward as one vector each. This module alone knows what lies where in them: the
records' fields, side by side and in order. "Signals" are the measured values that have limits, such as bus voltages.
"""

from typing import NamedTuple

from torch import Tensor


class Observation(NamedTuple):
    """What is known before a move. Each field has a row for each transition."""

    features: Tensor  # what the actor sees
    previous_action: Tensor
    signals: Tensor  # under the previous action


class Outcome(NamedTuple):
    """What came of a move, which d3rlpy carries as its reward. Each field has a row for each transition."""

    gain: Tensor  # one column: the reward after the move, less that before it
    least_cost: Tensor  # one column: the violation that no action avoids
    weight: Tensor  # one column: how much the row counts for the actor
    signal_changes: Tensor
    # A task may lack the rest, which then have no columns.
    signal_drifts: Tensor  # how far each signal moves on by the next step, while the action is held
    lowest_action: Tensor  # that has an effect in this state, like the next
    highest_action: Tensor


class Layout(NamedTuple):
    """The sizes of a task. The records that it gives are views of the rows, and no copies."""

    n_features: int
    n_actions: int
    n_signals: int
    has_drifts: bool = False
    has_ranges: bool = False

    @classmethod
    def of(cls, observation_size: int, n_actions: int, n_signals: int) -> "Layout":
        return cls(observation_size - n_actions - n_signals, n_actions, n_signals)

    @property
    def outcome_widths(self) -> list[int]:
        n_ranged = self.has_ranges * self.n_actions
        return [1, 1, 1, self.n_signals, self.has_drifts * self.n_signals, n_ranged, n_ranged]

    def observation(self, rows: Tensor) -> Observation:
        return Observation(*rows.split_with_sizes([self.n_features, self.n_actions, self.n_signals], dim=1))

    def outcome(self, rows: Tensor) -> Outcome:
        return Outcome(*rows.split_with_sizes(self.outcome_widths, dim=1))
