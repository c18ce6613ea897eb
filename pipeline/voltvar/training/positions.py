"""The position critic and the budget's multiplier, learned on days that are simulated on a family of models.

The critic is of a position that is held for some steps, but for the moves that the limits need, and after which the
controller chooses again. That is fitted value iteration on a coarser clock. Only the differences between positions
under one and the same future are fitted, so the load to come, which no action changes, drops out.

If the time out of limits has a budget too, a position must leave the devices room for a further margin. That room is
widened or narrowed until the simulated days meet the budget.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from voltvar.control.alsac.optimiser import RotatedAdam
from voltvar.control.controller.position_critic import PositionCritic
from voltvar.estimation.estimator import Estimator
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.process import progress
from voltvar.runtime.rows import joined
from voltvar.runtime.types import Array
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.setting import Setting
from voltvar.training.position_days import SimulatedDays, has_dear_moves
from voltvar.training.position_network import GROUPS_A_BATCH, Groups, PositionNetwork, fit
from voltvar.training.position_play import Player, Settled, followed, held_costs
from voltvar.training.position_room import room_step_stds, share_out_of_limits

_LEARNING_RATE = 6e-3
_STEPS_A_ROUND = 12_000  # at full effort
# A *group* is a position and some of its neighbours, under one and the same future.
_LEAST_STEPS = 4000  # where a round plays fewer, the fit takes the groups of the rounds before it too
_CHEAP_SEARCH = 25  # steps to try. Where there are more, each group costs more, and a round has fewer
# For how many steps the critic's targets hold a position. Where moves are dear, the energy that a few steps save
# would be lost in the critic's error, and the taps would never come down.
_HELD_STEPS, _LONG_HOLD = 3, 12
_SLOPES_SHARE = 0.1  # of the days, if only the slopes are wanted
_NEIGHBOURS = 3  # in a group, beside the position that they surround
_DEVIATIONS = (0.0, 0.0, 0.5, 1.2)  # of that position from the controller's path, in steps; each is as likely
_FAR_DEVIATION = 3.0  # one more, where holds are long: the controller may then stand far from its path for days
_SHARE_TOWARDS_START, _FURTHEST_WAY = 0.2, 1.3  # of the groups, and of the way there
_MOST_DEVIATING = 4  # of more steppers each deviates less, or every such position would be far out of limits

# The price of a move is the budget's multiplier. Its unit is what one step of a stepper is worth.
_FIRST_PRICE = 0.25  # for each quarter of an hour that the budget leaves between two moves
_FIRST_PRICE_WITHOUT_HORIZON = 0.5
_PRICE_SPREAD = 0.3  # in log price, of the groups around the current one
_PRICE_STEPS = (-0.4, 0.8)  # the largest in log price. Where the limits need many moves, it has far to rise
_ROUNDS_AT_FIRST_PRICE = 5  # until a new critic's moves say something of the price
_LAST_PRICE_STEPS = (1.0, 0.7)  # shares of a whole step, taken with the finished critic on all days
_SURCHARGE_STEP = 1.25  # its factor for as long as the moves are over the budget even so
_MOST_SURCHARGE_STEPS = 8

# The room is in standard deviations of a held voltage.
_ROUNDS_A_ROOM = 3  # each change means that all set points are worked out again
_JUDGED_STRIDE = 2  # one in so many steps is judged


def learn_positions(
    setting: Setting,
    family: ModelFamily,
    estimator: Estimator | None,
    doubt: float,
    gamma: float,
    rounds: int,
    rng: np.random.Generator,
    before: PositionCritic | None = None,
) -> tuple[PositionCritic, list[dict[str, float]]]:
    """Return the critic, and a point of its curves for each round.

    It goes on from the critic `before`, if there is one. Without rounds, only its slopes are new. `doubt` is the share
    by which the devices' sensitivities may be wrong.
    """
    days = SimulatedDays(setting, family, estimator, rng, 1.0 if rounds else _SLOPES_SHARE)
    critic = days.critic(doubt, before)
    network = PositionNetwork.new(len(critic.mean), rng)
    if before:
        network = PositionNetwork(before.search_model(setting.feeder).network)
        price = before.price
    else:
        critic = replace(critic, rounds=np.array(rounds))
        steps_between_moves = STEPS_PER_DAY / setting.feeder.aimed_moves_per_day
        price = _FIRST_PRICE * steps_between_moves if gamma else _FIRST_PRICE_WITHOUT_HORIZON

    iteration = _ValueIteration(setting, days, critic, network, price, gamma, rng)
    curves = []
    if rounds:
        for number in progress(range(rounds), "position critic"):
            curves.append(iteration.run_round(number, rounds, is_new=before is None))
        iteration.settle()
    return iteration.critic, curves


class _ValueIteration:
    """Each round plays some days under the critic as it stands, fits it to what they cost, and steps the price."""

    def __init__(
        self,
        setting: Setting,
        days: SimulatedDays,
        critic: PositionCritic,
        network: PositionNetwork,
        price: float,
        gamma: float,
        rng: np.random.Generator,
    ) -> None:
        self._feeder = setting.feeder
        self._days = days
        self._unlearned = critic  # its weights and its price are kept apart
        self._play = days.with_room(critic.room_pu)
        self._network = network
        self._price = price
        self._gamma = gamma
        self._rng = rng
        self._optimiser = RotatedAdam(network.parameters(), _LEARNING_RATE)
        self._inputs = days.inputs(critic)  # at each step's anchor
        self._settled = Settled.empty(days.play)
        self._step_mw = float(critic.step_mw)
        share = max(setting.effort**2, setting.effort / 2)
        self._steps_a_round = min(int(share * _STEPS_A_ROUND), len(self._inputs))
        self._has_dear_moves = has_dear_moves(self._feeder)
        self._held = _LONG_HOLD if self._has_dear_moves else _HELD_STEPS
        by_search = min(_CHEAP_SEARCH / len(critic.search_model(self._feeder).steps), 1.0)
        self._sampled_share = by_search * (_HELD_STEPS / self._held) ** 0.5
        self._recent = deque[Groups](maxlen=max(_LEAST_STEPS // self._steps_a_round, 1))

    @property
    def critic(self) -> PositionCritic:
        """With the weights and the price as they stand."""
        weights = self._network.arrays()._asdict()
        return replace(self._unlearned, **weights, price_mw=np.array(self._price * self._step_mw))

    def run_round(self, number: int, rounds: int, is_new: bool) -> dict[str, float]:
        """Return the round's point of the curves. The steps of the weights and of the price shrink round by round."""
        share_left = 1 - number / rounds
        first_step = number * self._steps_a_round % len(self._inputs)
        player = self._player(surcharge=1.0)
        path = followed(first_step, self._steps_a_round, self._price, self._play, self._settled, player)
        moves_per_day = self._moves_per_day(path)

        peak_rate = _LEARNING_RATE if is_new else _LEARNING_RATE / 2
        self._optimiser.param_groups[0]["lr"] = peak_rate * (0.05 + 0.95 * share_left)
        self._recent.append(self._groups(first_step, path, player))
        loss = fit(self._network, self._optimiser, joined(self._recent), self._rng)

        price_mw = self._price * self._step_mw
        point = {"move_price_mw": price_mw, "moves_per_day": moves_per_day, "position_critic_loss": loss}
        if not is_new or number >= _ROUNDS_AT_FIRST_PRICE:
            self._step_price(moves_per_day, share_left)
        if number % _ROUNDS_A_ROOM == 1:
            point |= self._step_room(first_step, path, share_left)
        return point

    def settle(self) -> None:
        """Fit the room and the price to the finished critic, on all days.

        The critic knows only prices near those that it has learned at, so a surcharge makes up for what is missing.
        """
        if self._feeder.goal.share_out_of_limits:
            self._step_room(0, self._path_on_all_days(surcharge=1.0), 1.0)
        for share in _LAST_PRICE_STEPS:
            self._step_price(self._moves_per_day(self._path_on_all_days(surcharge=1.0)), share)
        surcharge = 1.0
        for _ in range(_MOST_SURCHARGE_STEPS):
            if self._moves_per_day(self._path_on_all_days(surcharge)) <= self._feeder.moves_per_day:
                break
            surcharge *= _SURCHARGE_STEP
        self._unlearned = replace(self._unlearned, surcharge=np.array(surcharge))

    def _path_on_all_days(self, surcharge: float) -> Array:
        return followed(0, len(self._inputs), self._price, self._play, self._settled, self._player(surcharge))

    def _player(self, surcharge: float) -> Player:
        return Player(self._inputs, self.critic.search_model(self._feeder), surcharge)

    def _step_room(self, first_step: int, path: Array, share_of_step: float) -> dict[str, float]:
        """Towards the budget of time out of limits, if there is one. Return what the curves show of it."""
        days, aim = self._days, self._feeder.goal.aimed_share_out_of_limits
        steps = (first_step + np.arange(len(path))) % len(self._inputs)
        judged = np.flatnonzero(days.counts[steps])[::_JUDGED_STRIDE]
        if aim is None or len(judged) == 0:
            return {}
        share = share_out_of_limits(self._play, steps[judged], path[judged], days.stated_limits_pu)
        room_stds = float(self._unlearned.room_stds)
        wanted_stds = room_stds + share_of_step * room_step_stds(share, aim)
        self._unlearned = replace(self._unlearned, room_stds=np.array(np.clip(wanted_stds, 0, days.most_room_stds)))
        self._play = days.with_room(self._unlearned.room_pu)
        self._settled = Settled.empty(self._play)
        return {"position_room_stds": room_stds, "position_share_out_of_limits": share}

    def _moves_per_day(self, path: Array) -> float:
        return float(self._feeder.steppers.moves(path, path[0]).mean() * STEPS_PER_DAY)

    def _step_price(self, moves_per_day: float, share: float) -> None:
        """A whole step multiplies the price by the moves over the budget. A tenth of it is added to both, for zeros."""
        budget = self._feeder.aimed_moves_per_day
        log_overrun = np.log((moves_per_day + 0.1 * budget) / (1.1 * budget))
        self._price *= float(np.exp(share * np.clip(log_overrun, *_PRICE_STEPS)))

    def _groups(self, first_step: int, path: Array, player: Player) -> Groups:
        """Positions on and around the controller's path, with what it costs to hold each."""
        days, rng = self._days, self._rng
        rows = rng.integers(len(path), size=max(int(self._sampled_share * len(path)), GROUPS_A_BATCH))
        stood_at = path[rows - 1]  # when each of those steps began
        positions = self._around(stood_at, tried=player.search.steps[1:])
        steps = (first_step + rows) % len(self._inputs)
        prices = self._price * np.exp(_PRICE_SPREAD * rng.standard_normal(len(rows)))
        held = self._held if self._gamma else 0
        costs = held_costs(
            steps, positions, prices, held, self._gamma, self._step_mw, self._play, self._settled, player
        )
        from_anchor = positions - days.position[steps, None]
        return Groups(self._inputs[steps, None] + from_anchor @ self._unlearned.by_step, prices, costs)

    def _around(self, on_path: Array, tried: Array) -> Array:
        """For each position a group: that one or one near it, and then some that are a `tried` step from there."""
        rng, lowest, highest = self._rng, self._feeder.steppers.lowest, self._feeder.steppers.highest
        n_groups, n_steppers = on_path.shape
        deviations = (*_DEVIATIONS, _FAR_DEVIATION) if self._has_dear_moves else _DEVIATIONS
        deviation = rng.choice(deviations, (n_groups, 1, 1)) * rng.standard_normal((n_groups, 1, n_steppers))
        deviation *= min(_MOST_DEVIATING / n_steppers, 1.0) ** 0.5
        if self._feeder.goal.saves_energy and not self._has_dear_moves:
            on_path = _some_towards(self._feeder.steppers.start, on_path, rng)
        middle = np.round(on_path[:, None] + deviation).clip(lowest, highest)

        shuffled = rng.random((n_groups, len(tried))).argsort(axis=1)
        moves = tried[shuffled[:, :_NEIGHBOURS]]
        past_an_end = (middle + moves < lowest) | (middle + moves > highest)
        moves = np.where(past_an_end, -2 * moves, moves)  # one step the other way may be in the group already
        return np.concatenate([middle, middle + moves], axis=1).clip(lowest, highest)


def _some_towards(start: Array, positions: Array, rng: np.random.Generator) -> Array:
    """With some of the rows moved part of the way to where the steppers start, each stepper by a share of its own.

    The least energy may lie many taps from the start. A critic that has never been there may lead further away.
    """
    is_moved = rng.random((len(positions), 1)) < _SHARE_TOWARDS_START
    return positions + is_moved * rng.uniform(0, _FURTHEST_WAY, positions.shape) * (start - positions)
