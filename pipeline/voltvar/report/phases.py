"""An unbalanced feeder's voltage from its source to its ends, phase by phase."""

from collections.abc import Mapping

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from voltvar.grid import Feeder
from voltvar.report import style
from voltvar.runtime.types import Array

_PHASES = {1: ("A", "#D55E00", "o"), 2: ("B", "#0072B2", "s"), 3: ("C", "#009E73", "^")}


def profiles(feeder: Feeder, vm_pu: Mapping[str, Array]) -> list[Figure]:
    """A figure for each entry, with each node's voltage at one step, on one scale."""
    layout, limited, figures = feeder.phase_layout, feeder.limited, []
    phase, distance_km, upstream = (layout[name].to_numpy() for name in ("phase", "distance_km", "upstream"))
    limits = feeder.min_vm_pu[limited].min(), feeder.max_vm_pu[limited].max()
    every = np.append([each[limited] for each in vm_pu.values()], limits)
    for title, voltages in vm_pu.items():
        figures.append(figure := style.new_figure(3.2, 2))
        axes, points = figure.subplots(), np.column_stack([distance_km, voltages])
        for number, (letter, colour, marker) in _PHASES.items():
            own = limited[phase[limited] == number]
            joined = own[np.isin(upstream[own], limited)]
            axes.add_collection(
                LineCollection(list(np.stack([points[upstream[joined]], points[joined]], 1)), colors=colour, lw=0.8)
            )
            axes.plot(
                *points[own].T,
                marker,
                color=colour,
                markersize=3.5 if len(limited) < 400 else 1,
                label=f"phase {letter}",
            )
        for limit in limits:
            axes.axhline(limit, color="#B2182B", linewidth=1, linestyle=":", label="limits")
        axes.set(title=title, xlabel="Distance from the source (km)", ylabel="Voltage (p.u.)")
        axes.set_ylim(np.nanmin(every) - 0.005, np.nanmax(every) + 0.005)
        style.add_legend(figure, 4)
    return figures
