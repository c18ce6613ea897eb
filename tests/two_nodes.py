"""A Ray cluster of two nodes on loopback. Prints its address and the second node's process id, and waits."""

import signal

from ray.cluster_utils import Cluster

size = {"num_cpus": 1, "object_store_memory": 200_000_000}
cluster = Cluster(initialize_head=True, head_node_args=size | {"include_dashboard": False})
second = cluster.add_node(**size)
print("cluster", cluster.address, second.all_processes["raylet"][0].process.pid, flush=True)
signal.pause()
