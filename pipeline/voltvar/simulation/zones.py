"""What each local agent may see."""

import networkx as nx
import numpy as np
from pandapower.topology import create_nxgraph

from voltvar.grid import Feeder
from voltvar.runtime.types import Array


def zone_views(feeder: Feeder, zone_hops: int) -> list[Array]:
    """For each device, the positions of P, Q and V of the buses at most `zone_hops` branches away.

    The device's own three readings come first.
    """
    graph, labels = create_nxgraph(feeder.net), feeder.net.bus.index
    views = []
    for bus in labels[feeder.device_bus]:
        hops = nx.single_source_shortest_path_length(graph, bus, zone_hops)
        zone = labels.get_indexer(sorted(hops, key=lambda other: (hops[other], other)))
        views.append((zone[:, None] + feeder.n_buses * np.arange(3)).ravel())
    return views
