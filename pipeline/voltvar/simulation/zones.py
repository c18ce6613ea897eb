"""What each local agent may see."""

import networkx as nx

from voltvar.grid import Feeder
from voltvar.runtime.types import Array


def zone_views(feeder: Feeder, zone_hops: int) -> list[Array]:
    """For each device, the positions of P, Q and V of the buses at most `zone_hops` branches away.

    The device's own three readings come first.
    """
    graph, labels, views = feeder.graph()[0], feeder.bus_names.index, []
    for bus in feeder.device_bus:
        hops = nx.single_source_shortest_path_length(graph, bus, zone_hops)
        views.append(feeder.metering.at(sorted(hops, key=lambda other: (hops[other], labels[other]))))
    return views
