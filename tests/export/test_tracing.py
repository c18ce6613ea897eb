import numpy as np
import onnxruntime
import pytest

from voltvar.export.graph import Graph
from voltvar.export.tracing import trace
from voltvar.grid.limits import Limits
from voltvar.grid.optimise.quadratic import Program, inverse_root, nearest_in_limits


@pytest.mark.parametrize("size", [1, 3, 8])
def test_the_traced_quadratic_programme_gives_what_the_compiled_one_does(size):
    rng, graph, box = np.random.default_rng(size), Graph(), np.ones(size)
    factor, slope = rng.normal(size=(size + 2, size)), rng.uniform(0, 0.05, (12, size))
    root, vm_limits_pu = inverse_root(factor.T @ factor), Limits(np.full(12, 0.95), np.full(12, 1.05))

    def program(target, vm_pu):
        return Program(target, root, 0 * box, vm_pu, slope, slope, vm_limits_pu, Limits(-box, box))

    answer = trace(graph, nearest_in_limits, program(graph.input("target", size), graph.input("vm", 12)), 0.0).setpoint
    session = onnxruntime.InferenceSession(graph.to_bytes({"answer": answer}, {}))
    for _ in range(100):
        target, vm_pu = rng.normal(size=size), rng.normal(1, rng.uniform(0.01, 0.06), 12)
        vm_pu[rng.random(12) < 0.1] = np.nan
        (found,) = session.run(None, {"target": target, "vm": vm_pu})
        np.testing.assert_allclose(found, nearest_in_limits(program(target, vm_pu), 0.0).setpoint, atol=1e-7)
