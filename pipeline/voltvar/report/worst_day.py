"""The worst test day: voltages and set points over time."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from voltvar.evaluation.scoring import Trace
from voltvar.grid import Feeder
from voltvar.history.series import STEPS_PER_DAY
from voltvar.report import style
from voltvar.runtime.types import Array

MAX_DEVICES = 48
_DEVICES_PER_FIGURE = 6
HOURS = np.arange(STEPS_PER_DAY) * 24 / STEPS_PER_DAY


def find_worst_day(ours: Trace, none: Trace) -> slice:
    """The day of our largest violation. Ties go to the largest violation without control, then to the loss."""
    keys = [np.nan_to_num(none.loss_mw), none.violation_pu, ours.violation_pu.round(9)]
    day = int(np.lexsort([key.reshape(-1, STEPS_PER_DAY).sum(axis=1) for key in keys])[-1])
    return slice(day * STEPS_PER_DAY, (day + 1) * STEPS_PER_DAY)


def voltage_band(feeder: Feeder, vm_pu: Mapping[str, Array]) -> Figure:
    """The lowest and the highest voltage of the buses with limits, for each method."""
    figure, supplied = style.new_figure(3.2, 4), feeder.limited
    axes = figure.subplots()
    for method, voltages in vm_pu.items():
        band = np.stack([voltages[:, supplied].min(axis=1), voltages[:, supplied].max(axis=1)])
        if method == "optimum":
            axes.plot(HOURS, band.T, linewidth=1, label=method, **style.line(method))
        else:
            axes.fill_between(HOURS, *band, color=style.colour(method), alpha=0.35, label=method)
    for limit in (feeder.min_vm_pu[supplied].min(), feeder.max_vm_pu[supplied].max()):
        axes.axhline(limit, color="#B2182B", linewidth=1, linestyle=":", label="limits")
    axes.set(title="Lowest to highest voltage", ylabel="Voltage (p.u.)", xlabel="Time of day (h)")
    clock_axis(axes)
    style.add_legend(figure, 4)
    return figure


def setpoints(feeder: Feeder, setpoint_mvar: Mapping[str, Array]) -> list[Figure]:
    """A panel for each device. Of more than `MAX_DEVICES`, those that the optimum uses most."""
    shown = np.sort(np.argsort(-np.abs(setpoint_mvar["optimum"]).sum(axis=0), kind="stable")[:MAX_DEVICES])
    figures = []
    for first in range(0, len(shown), _DEVICES_PER_FIGURE):
        devices = shown[first : first + _DEVICES_PER_FIGURE]
        rows = (len(devices) + 1) // 2
        figures.append(figure := style.new_figure(0.6 + 1.4 * rows, 2))
        for position, device in enumerate(devices, 1):
            axes = figure.add_subplot(rows, min(len(devices), 2), position)
            for method, values in setpoint_mvar.items():
                width = 1 if method == "optimum" else 2
                axes.plot(HOURS, values[:, device], linewidth=width, label=method, **style.line(method))
            axes.set_title(_device_name(feeder, device), fontsize=10)
            axes.set_xlabel("Time of day (h)" if position > len(devices) - 2 else "")
            clock_axis(axes)
        figure.supylabel("Set point (MVAr)", fontsize=10)
        style.add_legend(figure)
    return figures


def _device_name(feeder: Feeder, device: int) -> str:
    row = feeder.devices.iloc[device]
    name = f"Device {device}" if pd.isna(row["name"]) else " ".join(str(row["name"]).split())
    place = "" if feeder.is_unbalanced else f", bus {row.bus}"  # a circuit's device has a row of its own
    return f"{name if len(name) <= 18 else name[:17] + '…'}{place}"


def clock_axis(axes: Axes) -> None:
    axes.set(xlim=(0, 24), xticks=range(0, 25, 6))
