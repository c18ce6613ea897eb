"""Stage one's validation: each validation day in closed loop, on a copy of the model of its own."""

from itertools import starmap

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import ControlLoop, Step
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions, Demand
from voltvar.grid.optimise.planning import free_optimum
from voltvar.runtime.types import Array
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.meters import behind_meters
from voltvar.simulation.setting import Setting
from voltvar.training.measured import MeasuredScore, as_simulated

_SEED = 0x7A11D  # fixed, so that the scores of different training seeds can be compared


class FamilyValidation:
    def __init__(self, setting: Setting) -> None:
        self._setting, feeder = setting, setting.feeder
        rng, count = (
            np.random.default_rng(_SEED),
            int(np.ceil(setting.effort * len(setting.history.days("validation")))),
        )
        self._days = {
            int(day[0]): (day, *setting.family.draw_with(setting.demand, rng))
            for day in setting.history.spread_days("validation", count)
        }
        losses, violations = [], []
        for steps, model, demand in self._days.values():
            conditions, setpoints = free_optimum(Conditions.of(feeder, demand, steps), model, 1e-4)
            losses.append(feeder.objective_mw(best := conditions.solve(model, setpoints)))
            violations.append(feeder.violation_pu(best.vm_pu))
        self._least_mw, self._least_violation_pu = (float(np.nanmean(losses)), float(np.nanmean(violations)))

    def score(self, parts: ControllerParts) -> dict[str, float]:
        """The steppers and their ledger carry over from day to day."""
        feeder = self._setting.feeder
        controller = LearnedController(feeder, parts)

        def played(day: Array, model: PowerFlow, demand: Demand) -> list[Step]:
            plant = behind_meters(SimulatedPlant(feeder, model, demand), feeder, (_SEED,))
            loop = ControlLoop(feeder, plant)
            if controller.position is not None:
                loop.restore(feeder.device_set.idle, controller.position)
            controller.forget_faults()
            return loop.run(controller, day)

        def judged(steps: list[Step]) -> tuple[Array, Array]:
            return as_simulated(feeder, *self._days[steps[0].step][1:], steps)

        score = MeasuredScore.of(starmap(played, self._days.values()), feeder, parts.features, judged, exact=True)
        return {
            "loss_mw": score.loss_mw,
            "gap_percent": 100 * (score.objective_mw / self._least_mw - 1),
            "violation_pu": score.violation_pu,
            "excess_violation_pu": score.violation_pu - self._least_violation_pu,
            "failed_steps": score.failed_steps,
        } | ({"moves_per_day": score.moves_per_day} if feeder.steppers else {})
