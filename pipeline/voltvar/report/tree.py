"""The feeder as a tree, coloured by each bus's worst voltage."""

from collections.abc import Mapping
from itertools import count

import networkx as nx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from voltvar.grid import Feeder
from voltvar.report import style
from voltvar.runtime.types import Array

_ROOT = -1  # above the substations


def worst_voltage_pu(feeder: Feeder, vm_pu: Array) -> Array:
    """For each bus, the voltage that came nearest to a limit, or went furthest past one."""
    lowest, highest = np.fmin.reduce(vm_pu), np.fmax.reduce(vm_pu)
    return np.asarray(np.where(feeder.min_vm_pu - lowest >= highest - feeder.max_vm_pu, lowest, highest))


def layout(feeder: Feeder) -> tuple[Array, nx.Graph, nx.DiGraph]:
    """Each bus's branches from the substation and its row, which are NaN without supply; the graph; its tree."""
    graph, sources = feeder.graph()
    graph.add_edges_from((_ROOT, int(bus)) for bus in sources)
    tree, reach = nx.bfs_tree(graph, _ROOT), dict[int, int]()
    for bus in nx.dfs_postorder_nodes(tree, _ROOT):
        reach[bus] = 1 + max((reach[child] for child in tree[bus]), default=0)
    position, rows, waiting = np.full((feeder.n_buses, 2), np.nan), count(1), [(_ROOT, -1, 0, True)]
    while waiting:  # the longest branch goes straight on, and the others below all that it carries
        bus, depth, row, straight = waiting.pop()
        row = row if straight else next(rows)
        if bus != _ROOT:
            position[bus] = depth, -row
        children = sorted(tree[bus], key=reach.__getitem__)
        waiting += [(child, depth + 1, row, child == children[-1]) for child in children]
    graph.remove_node(_ROOT)
    tree.remove_node(_ROOT)
    return position, graph, tree


def trees(feeder: Feeder, vm_pu: Mapping[str, Array]) -> list[Figure]:
    """A figure for each entry, under its title and on one scale of colours."""
    position, graph, tree = layout(feeder)
    shown = ~np.isnan(position[:, 0])
    worst = {title: worst_voltage_pu(feeder, voltages) for title, voltages in vm_pu.items()}
    reach_pu = max(np.nanmax(np.abs(values[shown] - 1), initial=0.05) for values in worst.values())
    branches = [(position[a], (position[a, 0], position[b, 1]), position[b]) for a, b in tree.edges]
    loops = [position[[a, b]] for a, b in graph.edges if not (tree.has_edge(a, b) or tree.has_edge(b, a))]
    width, rows = np.nanmax(np.abs(position), axis=0) + 1
    height_in = float(np.clip(0.24 * rows, 1.2, 7))
    size = float(np.clip(0.75 * 72 * min(4.8 / width, height_in / rows), 2, 9)) ** 2
    figures = []
    for title, values in worst.items():
        figures.append(figure := style.new_figure(height_in + 1.3, 2))
        axes, outside = figure.subplots(), shown & (feeder.excursion_pu(values) > 1e-6)
        axes.add_collection(LineCollection(branches, colors="#888888", linewidths=1, zorder=1))
        axes.add_collection(LineCollection(loops, colors="#888888", linewidths=1, linestyles=":", zorder=1))
        norm, (x, y), devices = Normalize(1 - reach_pu, 1 + reach_pu), position.T, feeder.device_bus
        dots = axes.scatter(x[shown], y[shown], size, values[shown], cmap="RdBu", norm=norm, edgecolors="0.4", lw=0.4)
        axes.scatter(x[outside], y[outside], size, "none", edgecolors="k", linewidths=1.8, label="outside its limits")
        axes.scatter(x[devices], y[devices] + 0.45, 0.5 * size + 6, "k", marker="v", label="device")
        axes.set(title=f"{title}: {outside.sum()} of {shown.sum()} buses left their limits")
        axes.set(ylim=(0.4 - rows, 0.8))
        axes.set_axis_off()
        figure.colorbar(dots, ax=axes, location="bottom", label="Worst voltage (p.u.)", aspect=35, pad=0.02)
        style.add_legend(figure)
    return figures
