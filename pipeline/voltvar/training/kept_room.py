"""The last adjustment of a controller with taps and banks: how much voltage headroom, or *room*, its positions leave.

The position critic has learned that room on the assumption that the inverters keep it clear. The actor has learned a
margin of its own, and uses the room where that pays. With strong inverters that is best. With weak ones, the two
together overdraw the budget of time out of limits. So the whole controller is simulated both as it is and with the
safety layer enforcing the room, and the better one is taken.
"""

from dataclasses import replace

import numpy as np

from voltvar.control.controller.parts import ControllerParts
from voltvar.control.controller.position_critic import PositionCritic
from voltvar.grid import Feeder
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.setting import Setting
from voltvar.training.linear_critic import best_critic
from voltvar.training.position_days import most_room_stds
from voltvar.training.position_room import room_step_stds
from voltvar.training.trial_days import Played, TrialDays

_YES, _NO = np.ones(()), np.zeros(())  # a checkpoint holds flags as arrays
_MOST_STDS = 3.5  # a normal deviation goes further 0.02% of the time, so more room would not help
_MOST_UNTRIED_STDS = 0.4  # by which the last step, which is not played, may narrow the room
_WIDENING_STDS = 0.4  # which takes away about half of the time out of limits


def with_room_tried(
    setting: Setting, family: ModelFamily, parts: ControllerParts, rng: np.random.Generator
) -> PositionCritic | None:
    """The controller's position critic, with the room that keeps the budget on stage one's days.

    A linear critic takes its place if that does better on those days.
    """
    feeder, critic = setting.feeder, parts.position_critic
    aim = feeder.goal.aimed_share_out_of_limits
    if aim is None or critic is None:
        return critic
    trial = TrialDays(setting, family, parts, rng)

    def with_room_stepped(played: Played, share: float, most_narrowing_stds: float = np.inf) -> PositionCritic:
        step_stds = max(room_step_stds(share, aim), -most_narrowing_stds)
        return _with_room_changed(feeder, played.critic, step_stds)

    enforced = best_critic(trial, trial.played(replace(critic, keeps_room=_YES)))
    retuned = trial.played(with_room_stepped(enforced, enforced.share_out_of_limits()))
    retuned_share = retuned.share_out_of_limits()
    # The last step is not simulated, so the scores of `retuned` stand for it.
    final = with_room_stepped(retuned, retuned_share, _MOST_UNTRIED_STDS)
    if critic.keeps_room or not feeder.n_devices:  # the actor has then learned to rely on it
        return final
    unenforced = trial.played(replace(enforced.critic, keeps_room=_NO))
    is_better = unenforced.cost_mw <= retuned.cost_mw and unenforced.share_out_of_limits() <= max(aim, retuned_share)
    return unenforced.critic if is_better else final


def with_more_room(feeder: Feeder, critic: PositionCritic) -> PositionCritic:
    """For a controller that has broken its budget of time out of limits. The safety layer keeps the room clear."""
    return _with_room_changed(feeder, replace(critic, keeps_room=_YES), _WIDENING_STDS)


def _with_room_changed(feeder: Feeder, critic: PositionCritic, step_stds: float) -> PositionCritic:
    most_stds = min(_MOST_STDS, most_room_stds(feeder, critic.spread_pu))
    return replace(critic, room_stds=np.array(np.clip(critic.room_stds + step_stds, 0, most_stds)))
