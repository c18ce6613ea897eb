import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import linprog, minimize

from helpers import replay_in_pandapower
from voltvar.errors import PowerFlowError
from voltvar.grid import Feeder, benchmark_net, make_power_flow, optimal_setpoints, perturb
from voltvar.grid.limits import Limits
from voltvar.grid.optimise.quadratic import Program, inverse_root, nearest_in_limits


def case(name, load):
    net = perturb(benchmark_net(name), 0, 1.25, 0.25)
    return (
        Feeder.from_net(net),
        make_power_flow(net),
        load * net.load.p_mw.to_numpy(),
        load * net.load.q_mvar.to_numpy(),
    )


@pytest.mark.parametrize(("name", "load"), [("case33bw", 0.4), ("case33bw", 0.9), ("case69", 0.7), ("case118zh", 0.6)])
def test_agrees_with_runopp(name, load):
    feeder, flow, p_mw, q_mvar = case(name, load)
    net = feeder.net
    loss_mw, vm_pu = replay_in_pandapower(net, p_mw, q_mvar, optimal_setpoints(feeder, flow, p_mw, q_mvar))
    net.sgen["q_mvar"] = 0.0
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=1000)
    pp.runopp(net, numba=False, init="pf")
    assert vm_pu.min() > 0.95 - 1e-7 and vm_pu.max() < 1.05 + 1e-7
    assert loss_mw == pytest.approx(net.res_line.pl_mw.sum(), rel=1e-4)


def test_works_on_pandapowers_own_solver():
    feeder, flow, p_mw, q_mvar = case("case33bw", 0.9)
    slow = optimal_setpoints(feeder, make_power_flow(feeder.net, "pandapower"), p_mw, q_mvar, tolerance=1e-3)
    np.testing.assert_allclose(slow, optimal_setpoints(feeder, flow, p_mw, q_mvar), atol=1e-3)


@pytest.mark.parametrize(("name", "load"), [("case33bw", 1.5), ("case69", 1.0), ("case118zh", 1.0)])
def test_without_a_feasible_answer_the_violation_is_least(name, load):
    feeder, flow, p_mw, q_mvar = case(name, load)

    def violation_pu(setpoint_mvar):
        return feeder.violation_pu(flow.solve(p_mw, q_mvar - feeder.at_buses(setpoint_mvar)).vm_pu)

    bounds = list(zip(feeder.min_q_mvar, feeder.max_q_mvar, strict=True))
    peer = minimize(violation_pu, feeder.max_q_mvar / 2, method="SLSQP", bounds=bounds, options={"ftol": 1e-12})
    assert 1e-3 < violation_pu(optimal_setpoints(feeder, flow, p_mw, q_mvar)) <= peer.fun + 1e-7


def test_a_demand_beyond_collapse_raises():
    with pytest.raises(PowerFlowError):
        optimal_setpoints(*case("case33bw", 30))


@pytest.mark.parametrize("seed", range(60))
def test_the_quadratic_programme_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    size, n_buses = rng.integers(1, 7), rng.integers(2, 25)
    factor, slope = rng.normal(size=(size + 2, size)), rng.uniform(0, 0.05, (n_buses, size))
    slope[0], slope[-1] = 0, slope[1]  # a slack, and two buses that move as one
    hessian, target, vm_pu = factor.T @ factor, rng.normal(size=size), rng.normal(1, rng.uniform(0.01, 0.05), n_buses)
    low, high, box = np.full(n_buses, 0.95), np.full(n_buses, 1.05), np.ones(size)
    program = Program(target, inverse_root(hessian), 0 * box, vm_pu, slope, slope, Limits(low, high), Limits(-box, box))
    ours = nearest_in_limits(program, 0.0).setpoint

    rows = np.block([[slope, -np.eye(n_buses)], [-slope, -np.eye(n_buses)]])
    room, bounds = np.append(high - vm_pu, vm_pu - low), [(-1, 1)] * size + [(0, None)] * n_buses
    least = linprog(np.append(0 * box, np.ones(n_buses)), rows, room, bounds=bounds)
    assert np.maximum(np.abs(vm_pu + slope @ ours - 1) - 0.05, 0).sum() == pytest.approx(least.fun, abs=1e-7)

    def distance(x):
        return (x[:size] - target) @ hessian @ (x[:size] - target)

    limits = {"type": "ineq", "fun": lambda x: 100 * np.append(room - rows @ x, least.fun - x[size:].sum())}
    peer = minimize(distance, least.x, method="SLSQP", bounds=bounds, constraints=limits, options={"ftol": 1e-12})
    assert distance(ours) <= peer.fun + 1e-4 * (1 + peer.fun)


@pytest.mark.parametrize(("half_range_mvar", "share"), [(1e-4, 0.5), (1e-3, 1.0)])
def test_only_a_stand_in_device_ignores_the_limits(half_range_mvar, share):
    box, slope, vm_pu = np.array([half_range_mvar]), np.ones((1, 1)), np.array([0.9])
    vm_limits_pu = Limits(vm_pu + 0.05, vm_pu + 0.15)
    program = Program(box / 2, slope, 0 * box, vm_pu, slope, slope, vm_limits_pu, Limits(-box, box))
    assert nearest_in_limits(program, 0.0).setpoint == pytest.approx(share * box)
