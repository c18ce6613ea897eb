"""The OPF that moves taps and banks at a price: for this step's saving alone, or over a forecast."""

from functools import partial

import numpy as np

from voltvar.control.ledger import Ledger, MoveRules, allowance, booked, opened, price_factor, surcharge
from voltvar.control.rivals.baselines import Picture
from voltvar.control.rivals.careful import CarefulOPF
from voltvar.control.rivals.forecast import BLOCK_STEPS, Forecast
from voltvar.grid.conditions import Conditions
from voltvar.grid.limits import Limits
from voltvar.grid.optimise.local_model import TOLERATED_PU, LocalModel, held_at, model_at, stacked
from voltvar.grid.optimise.planning import Planner
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement


class PlannedOPF:
    """It keeps the ledger that the learned controller does. Unless it `adapts`, its price stays as it is.

    In the forecast it keeps `clearance_pu` from the limits, in proportion to how far the source may have strayed. It
    plans `every` so many steps, and whenever the limits need a move. An excursion that may be the meters' noise
    needs none.
    """

    def __init__(
        self,
        opf: CarefulOPF,
        planner: Planner,
        price_mw: float,
        forecast: Forecast | None = None,
        clearance_pu: float = 0.0,
        adapts: bool = True,
        every: int = 1,
    ) -> None:
        self._opf, self._planner, self._price_mw, self._adapts = opf, planner, price_mw, adapts
        self._forecast, self.margin = forecast, opf.margin
        self._tolerance_pu = opf.tolerance_pu
        self._rules, self.ledger = MoveRules.of(opf.feeder), Ledger.blank(len(opf.feeder.steppers))
        self._weights, self._every = np.append(1.0, BLOCK_STEPS if forecast else []), every
        self._clearance_pu = np.append(0.0, clearance_pu * np.sqrt(1 - forecast.source_kept**2) if forecast else [])
        self.position = opf.feeder.steppers.start
        self._plan = np.tile(self.position, (len(self._weights), 1))

    def decide(self, measurement: Measurement) -> Array:
        assert measurement.position is not None and measurement.hour is not None
        hour, setpoint_mvar = measurement.hour, self._opf.held(measurement)
        ledger = opened(self.ledger, self._rules, measurement.position, np.array([hour]))
        self.position = ledger.last_position
        if (picture := self._opf.picture(measurement)) is not None:
            held_mvar = (
                self._opf.solved(picture, setpoint_mvar) if round(hour / 24 * STEPS_PER_DAY) % self._every else None
            )
            if held_mvar is None or not self._holds(picture, held_mvar):
                factor = price_factor(ledger, self._rules) * surcharge(ledger, self._rules)
                price_mw = self._price_mw * (factor.item() if self._adapts else 1.0)
                ranges = allowance(ledger, self._rules).to_hold_limits
                setpoint_mvar = self._planned(picture, setpoint_mvar, hour, price_mw, ranges)
                held_mvar = self._opf.solved(picture, setpoint_mvar, self.position)
            setpoint_mvar = held_mvar
        self.ledger = booked(ledger, self._rules, self.position)
        return setpoint_mvar

    def _holds(self, picture: Picture, setpoint_mvar: Array) -> bool:
        feeder = self._opf.feeder
        vm_pu = picture.conditions.solve(self._opf.model, setpoint_mvar).vm_pu + picture.error_pu
        beyond_pu = np.maximum(feeder.min_vm_pu - vm_pu, vm_pu - feeder.max_vm_pu) + picture.margin_pu
        beyond_noise_pu = (beyond_pu - self._tolerance_pu)[feeder.limited]
        return bool(beyond_noise_pu[self._planner.in_reach].max() < 0.1 * TOLERATED_PU)

    def _planned(self, picture: Picture, setpoint_mvar: Array, hour: float, price_mw: float, ranges: Limits) -> Array:
        """Set the position. Returns about the best set points there."""
        models = self._models(picture, setpoint_mvar, hour)
        if not np.isfinite(models.gradient.sum()):
            return setpoint_mvar
        start, range_mvar = self.position, picture.conditions.range_mvar
        best_path = partial(
            self._planner.path,
            ranges=ranges,
            ways=self._planner.few_ways if self._every > 1 else self._planner.ways,
            weights=self._weights,
            margin_pu=self._margin_pu(picture, model_at(models, 0)),
            range_mvar=range_mvar,
        )
        plan = ranges.clip(self._plan)
        plan[0] = start
        self._plan = best_path(models, start, price_mw, path=plan)
        if (self._plan[0] != start).any():  # a secant is only exact for one step, so look again from there
            again = self._model(picture, picture.conditions.at(self._plan[0]), setpoint_mvar)
            if np.isfinite(again.gradient.sum()):
                for of_all_steps, of_first in zip(models, again, strict=True):
                    of_all_steps[0] = of_first
            self._plan = best_path(models, start, price_mw, path=self._plan)
        self.position = self._plan[0]
        return self._planner.setpoints(model_at(models, 0), self.position, setpoint_mvar, range_mvar)

    def _model(self, picture: Picture, now: Conditions, setpoint_mvar: Array) -> LocalModel:
        """A bus that no position can help is put in the middle of its band, so that the search leaves it alone."""
        model, limits_pu = self._planner.model(now, setpoint_mvar), self._planner.vm_limits
        vm_pu = model.vm_pu + picture.error_pu[now.feeder.limited]
        return model._replace(vm_pu=np.where(self._planner.in_reach, vm_pu, limits_pu.lowest + limits_pu.span / 2))

    def _models(self, picture: Picture, setpoint_mvar: Array, hour: float) -> LocalModel:
        steps = [picture.conditions]
        if self._forecast:
            blocks = self._forecast.blocks(picture.conditions, hour)
            steps += [blocks.select(block).at(position) for block, position in enumerate(self._plan[1:])]
        return stacked([self._model(picture, now, setpoint_mvar) for now in steps])

    def _margin_pu(self, picture: Picture, now: LocalModel) -> Array:
        """For each step of the plan. This step's gives way if the devices miss it by no more than noise."""
        feeder, planner = self._opf.feeder, self._planner
        margin_pu = (picture.margin_pu + np.zeros(feeder.n_buses))[feeder.limited] + self._clearance_pu[:, None]
        lenient_pu = margin_pu[0] - self._tolerance_pu[feeder.limited]
        shape = planner.shape_at(picture.conditions.range_mvar)

        def is_violated(kept_pu: Array) -> bool:
            limits_pu = planner.vm_limits.narrowed(kept_pu)
            return held_at(self.position, now, shape, limits_pu, 0.0).violation_pu > 0.1 * TOLERATED_PU

        if is_violated(margin_pu[0]) and not is_violated(lenient_pu):
            margin_pu[0] = lenient_pu
        return margin_pu
