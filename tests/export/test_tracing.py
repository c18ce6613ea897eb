import numpy as np
import onnxruntime
import pytest

from voltvar.export.graph import Graph
from voltvar.export.tracing import trace
from voltvar.grid.optimise.quadratic import inverse_root, nearest_feasible


@pytest.mark.parametrize("size", [1, 3, 8])
def test_the_traced_quadratic_programme_gives_what_the_compiled_one_does(size):
    rng, graph, box = np.random.default_rng(size), Graph(), np.ones(size)
    factor, slope = rng.normal(size=(size + 2, size)), rng.uniform(0, 0.05, (12, size))
    root, rest = inverse_root(factor.T @ factor), (slope, slope, np.full(12, 0.95), np.full(12, 1.05), -box, box, 0.0)
    answer = trace(graph, nearest_feasible, graph.input("target", size), root, 0 * box, graph.input("vm", 12), *rest)[0]
    session = onnxruntime.InferenceSession(graph.to_bytes({"answer": answer}, {}))
    for _ in range(100):
        target, vm_pu = rng.normal(size=size), rng.normal(1, rng.uniform(0.01, 0.06), 12)
        vm_pu[rng.random(12) < 0.1] = np.nan
        (found,) = session.run(None, {"target": target, "vm": vm_pu})
        np.testing.assert_allclose(found, nearest_feasible(target, root, 0 * box, vm_pu, *rest)[0], atol=1e-7)
