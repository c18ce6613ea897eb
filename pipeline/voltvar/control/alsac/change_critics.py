"""Critics that predict what a move changes. A move is an action less the previous one."""

import torch
from torch import Tensor, nn

from voltvar.control.alsac.rows import Layout, Observation

SMALL_MOVE = 0.02  # of an action, which lies in [−1, 1]

_REWARD_CRITICS = 2
_GATES = 4
# Adam moves all weights at about one pace. These factors set how fast each part of a prediction follows.
_PRODUCT_GAIN, _LOG_SCALE_GAIN, _CURVATURE_GAIN = 0.3, 0.3, 4.0
_GATE_GAIN, _SLOPE_GAIN = 0.1, 0.4
_MOST_LOG_SCALE = 10.0  # keeps the curvature finite in a state far from all that were learned
_LEAST_SIGNAL = 0.5  # keeps a divisor away from zero


class ChangeCritics(nn.Module):
    """Two reward critics, and a cost critic for each signal.

    `limits` has the lowest and the highest value of each signal, and `reach` is about how far a whole action moves
    one. Checkpoints hold the parameters by their names, and the optimiser's state in their order.
    """

    middle: Tensor  # of each signal's limits
    half_width: Tensor

    def __init__(self, layout: Layout, products: int, limits: list[list[float]], reach: float) -> None:
        super().__init__()
        self.layout = layout
        self._slope_scale = _SLOPE_GAIN * reach * layout.n_signals**0.5
        n_actions = layout.n_actions
        n_states = layout.n_features + n_actions

        # The reward critics' weights. In `linear` and `curvature` the two critics lie side by side.
        self.factors = nn.Parameter(0.1 * torch.randn(n_states, 2 * products))
        self.linear = nn.Parameter(torch.zeros(1 + n_states + products, _REWARD_CRITICS * (n_actions + 1)))
        root_and_skew = torch.column_stack([0.5 * torch.eye(n_actions), torch.zeros(n_actions)])
        self.curvature = nn.Parameter(root_and_skew.repeat(1, _REWARD_CRITICS))

        # The cost critics' weights.
        self.gates = nn.Parameter(0.1 * torch.randn(n_states, _GATES))
        self.slopes = nn.Parameter(torch.zeros((1 + _GATES) * n_actions, layout.n_signals))

        lowest, highest = torch.tensor(limits).T
        self.register_buffer("middle", (lowest + highest) / 2, persistent=False)
        self.register_buffer("half_width", (highest - lowest) / 2, persistent=False)

    def gains(self, observation: Observation, actions: Tensor) -> Tensor:
        """What each of the two reward critics expects a move m to gain, of shape (batch, 2):

            Q_r = −b(s)·m − exp(k(s) + tanh(u·m)) |R m|²

        A network's loss is about a quadratic over V², and the exponential stands for that divisor. The slope b and
        the log scale k are linear in the state s and in some products of two linear terms of it.
        """
        state = torch.cat([observation.features, observation.previous_action], dim=1)
        move = actions - observation.previous_action

        first, second = (state @ self.factors).chunk(2, dim=1)
        terms = _after_a_one(state, _PRODUCT_GAIN * first * second)
        slope, log_scale = self._by_critic(terms @ self.linear)
        root, skew = self._by_critic(move @ self.curvature)

        log_scale = _LOG_SCALE_GAIN * log_scale.clamp(-_MOST_LOG_SCALE, _MOST_LOG_SCALE)
        scale = _CURVATURE_GAIN * torch.exp(log_scale + skew.tanh())
        return -(slope * move.unsqueeze(1) + scale * root * root).sum(dim=2)

    def signal_changes(self, observation: Observation, actions: Tensor) -> Tensor:
        """How far the cost critics expect a move m to change each signal V, of shape (batch, signals):

            ΔV = S(s) m / (V + S(s) m / 2)

        A voltage's square is about linear in the move, hence the division by the voltage halfway. A few gates adapt
        the slopes S to the features and to the action halfway. For the gradient, the divisor and that action are
        constants, so the actor follows the slopes alone.
        """
        move = actions - observation.previous_action
        halfway = (actions.detach() + observation.previous_action) / 2
        gate_inputs = torch.cat([observation.features, 4 * halfway], dim=1)  # about as wide as the features
        gates = self._slope_scale * _after_a_one(_GATE_GAIN * (gate_inputs @ self.gates))
        gated_moves = (gates.unsqueeze(2) * move.unsqueeze(1)).flatten(1)
        linear_change = gated_moves @ self.slopes
        signals_halfway = observation.signals.add(linear_change.detach(), alpha=0.5)
        return linear_change / signals_halfway.clamp(min=_LEAST_SIGNAL)

    def excursions(self, observation: Observation, actions: Tensor) -> Tensor:
        """g: how far each signal would lie outside its limits after the move. It is negative inside them."""
        off_middle = observation.signals - self.middle + self.signal_changes(observation, actions)
        return off_middle.abs() - self.half_width

    def held_excursions(self, observation: Observation, actions: Tensor, drifts: Tensor, moments: Tensor) -> Tensor:
        """The largest g of all signals at each moment for which the action is held, of shape (batch, moments)."""
        off_middle = observation.signals - self.middle + self.signal_changes(observation, actions)
        while_held = torch.addcmul(off_middle.unsqueeze(1), moments.unsqueeze(1), drifts.unsqueeze(1))
        return (while_held.abs() - self.half_width).max(dim=2).values

    @torch.no_grad()
    def signal_slopes(self, observation: Observation, actions: Tensor) -> Tensor:
        """How each signal answers a small further move of each action, of shape (batch, signals, actions)."""
        here = self.signal_changes(observation, actions)
        nudges = SMALL_MOVE * torch.eye(self.layout.n_actions, device=actions.device)
        answers = [self.signal_changes(observation, actions + nudge) - here for nudge in nudges]
        return torch.stack(answers, dim=2) / SMALL_MOVE

    def _by_critic(self, outputs: Tensor) -> tuple[Tensor, ...]:
        """Split each reward critic's outputs into one for each action, and a single further one."""
        return outputs.unflatten(1, (_REWARD_CRITICS, -1)).split_with_sizes([self.layout.n_actions, 1], dim=2)


def _after_a_one(*columns: Tensor) -> Tensor:
    """The columns side by side after a column of ones, which gives a product with them its constant term."""
    ones = columns[0].new_ones(len(columns[0]), 1)
    return torch.cat([ones, *columns], dim=1)
