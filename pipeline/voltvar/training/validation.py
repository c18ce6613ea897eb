"""Stage one's validation: each validation day in closed loop, on a copy of the model of its own."""

import numpy as np

from voltvar.control.learned import ControllerParts, LearnedController
from voltvar.control.loop import ControlLoop
from voltvar.grid.opf import optimal_schedule
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.setting import Setting
from voltvar.training.measured import MeasuredScore

_SEED = 0x7A11D  # fixed, so that the scores of different training seeds can be compared


class FamilyValidation:
    def __init__(self, setting: Setting) -> None:
        self._setting, feeder = setting, setting.feeder
        rng = np.random.default_rng(_SEED)
        self._days = [(steps, setting.family.draw(rng)) for steps in setting.history.days("validation")]
        losses, violations = [], []
        for steps, model in self._days:
            p_mw, q_mvar = setting.demand.at(steps)
            best = model.solve(p_mw, q_mvar - feeder.at_buses(optimal_schedule(feeder, model, p_mw, q_mvar, 1e-4)))
            losses.append(best.loss_mw)
            violations.append(feeder.violation_pu(best.vm_pu))
        self._least_loss_mw, self._least_violation_pu = (float(np.nanmean(losses)), float(np.nanmean(violations)))

    def score(self, parts: ControllerParts) -> dict[str, float]:
        feeder, demand = self._setting.feeder, self._setting.demand
        controller = LearnedController(feeder, parts)
        loops = ((ControlLoop(feeder, SimulatedPlant(feeder, model, demand)), day) for day, model in self._days)
        days = (loop.run(controller, day) for loop, day in loops)
        score = MeasuredScore.of(days, feeder, parts.features, exact_meters=True)
        return {
            "loss_mw": score.loss_mw,
            "gap_percent": 100 * (score.loss_mw / self._least_loss_mw - 1),
            "violation_pu": score.violation_pu,
            "excess_violation_pu": score.violation_pu - self._least_violation_pu,
            "failed_steps": score.failed_steps,
        }
