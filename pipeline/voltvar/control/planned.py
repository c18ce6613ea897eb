"""The OPF that moves taps and banks at a price: for this step's saving alone, or over a forecast."""

import numpy as np

from voltvar.control.baselines import ModelOPF, Picture
from voltvar.control.forecast import BLOCK_STEPS, Forecast
from voltvar.control.ledger import booked, new_ledger, opened, rules_of
from voltvar.grid.conditions import Conditions
from voltvar.grid.local_model import LocalModel, stacked
from voltvar.grid.planning import Planner
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement


class PlannedOPF:
    """It keeps the ledger that the learned controller does. Unless it `adapts`, its price stays as it is.

    In the forecast it keeps `clearance_pu` from the limits, in proportion to how far the source may have strayed.
    """

    def __init__(
        self,
        opf: ModelOPF,
        planner: Planner,
        price_mw: float,
        forecast: Forecast | None = None,
        clearance_pu: float = 0.0,
        adapts: bool = True,
    ) -> None:
        self._opf, self._planner, self._price_mw, self._adapts = opf, planner, price_mw, adapts
        self._forecast, self._rules, self._ledger = forecast, rules_of(opf.feeder), new_ledger(opf.feeder)
        self._weights = np.append(1.0, BLOCK_STEPS if forecast else [])
        self._clearance_pu = np.append(0.0, clearance_pu * np.sqrt(1 - forecast.source_kept**2) if forecast else [])
        self.position = opf.feeder.steppers.start
        self._plan = np.tile(self.position, (len(self._weights), 1))

    def decide(self, measurement: Measurement) -> Array:
        assert measurement.position is not None and measurement.hour is not None
        hour, setpoint_mvar = measurement.hour, measurement.setpoint_mvar
        self.position, ranges, factor, ledger = opened(
            measurement.position, np.array([hour]), self._ledger, self._rules
        )
        if (picture := self._opf.picture(measurement)) is not None:
            price_mw, start = self._price_mw * (factor if self._adapts else 1.0), self.position
            models, plan = self._models(picture, setpoint_mvar, hour), self._plan.clip(ranges[2], ranges[3])
            if np.isfinite(models.gradient.sum()):
                plan[0] = start
                self._plan = self._path(picture, models, start, price_mw, plan, ranges[2:])
                if (self._plan[0] != start).any():  # a secant is only exact for one step, so look again from there
                    again = self._model(picture, picture.conditions.at(self._plan[0]), setpoint_mvar)
                    for part, row in zip(models, again if np.isfinite(again.gradient.sum()) else (), strict=False):
                        part[0] = row
                    self._plan = self._path(picture, models, start, price_mw, self._plan, ranges[2:])
                self.position = self._plan[0]
                setpoint_mvar = self._planner.setpoints(LocalModel(*(part[0] for part in models)), self.position)
            setpoint_mvar = self._opf.solved(picture, setpoint_mvar, self.position)
        self._ledger = booked(self.position, ledger, self._rules)
        return setpoint_mvar

    def _model(self, picture: Picture, now: Conditions, setpoint_mvar: Array) -> LocalModel:
        model = self._planner.model(now, setpoint_mvar)
        return model._replace(vm_pu=model.vm_pu + picture.error_pu[now.feeder.limited])

    def _models(self, picture: Picture, setpoint_mvar: Array, hour: float) -> LocalModel:
        steps = [picture.conditions]
        if self._forecast:
            blocks = self._forecast.blocks(picture.conditions, hour)
            steps += [blocks.select(block).at(position) for block, position in enumerate(self._plan[1:])]
        return stacked([self._model(picture, now, setpoint_mvar) for now in steps])

    def _path(
        self, picture: Picture, models: LocalModel, start: Array, price_mw: float, path: Array, ranges: Array
    ) -> Array:
        feeder = self._opf.feeder
        margin_pu = (picture.margin_pu + np.zeros(feeder.n_buses))[feeder.limited] + self._clearance_pu[:, None]
        vm_limits = self._planner.vm_limits + np.stack([margin_pu, -margin_pu], axis=1)
        given = {"path": path, "ranges": ranges, "weights": self._weights, "vm_limits": vm_limits}
        return self._planner.path(models, start, price_mw, **given)
