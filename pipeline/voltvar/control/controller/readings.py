"""What a decision starts from."""

from typing import NamedTuple, Self

import numpy as np

from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.runtime.types import Array


class Readings(NamedTuple):
    """With a row for each decision. A reading that is lost, or has no meter, is NaN."""

    values: Array  # all of a measurement's, as they came
    observation: Array  # P, Q and V at every bus
    setpoint_mvar: Array  # what each device injects now. One that does not say is taken to be idle
    device_p_mw: Array
    range_mvar: Limits  # what each device can give now
    position: Array | None  # of the taps and banks, if any may move
    hour: Array
    is_reported_out: Array  # for each device
    is_reported_switched: Array  # whether the plant says that the feeder is not switched as in the model

    @classmethod
    def of(cls, feeder: Feeder, values: Array, hour: Array, is_out: Array, is_switched: Array) -> Self:
        parts, devices = feeder.split_values(values), feeder.device_set
        return cls(
            values=values,
            observation=parts.observation,
            setpoint_mvar=np.where(np.isfinite(parts.setpoint_mvar), parts.setpoint_mvar, devices.idle),
            device_p_mw=parts.device_p_mw,
            range_mvar=devices.range_at(parts.device_p_mw),
            position=parts.position,
            hour=hour,
            is_reported_out=is_out,
            is_reported_switched=is_switched,
        )
