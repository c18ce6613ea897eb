import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

from voltvar.estimation.calibration import calibrate_lines
from voltvar.grid import Feeder, benchmark_net, make_power_flow, perturb
from voltvar.grid.conditions import Conditions
from voltvar.grid.perturbation import draw_line_scale, scale_lines
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.grid.solver.reference import PandapowerFlow

BASE_CASES = {
    "case33bw": (3.7150, 0.2026771, 0.913090, 17, [17, 21, 24, 32]),
    "case69": (3.8021, 0.2249917, 0.909188, 64, [5, 22, 44, 63, 13]),
    "case118zh": (22.7097, 1.2980916, 0.868797, 76, [33, 50, 53, 68, 74, 97, 107, 111, 44, 104]),
}


def net_demand(net):
    demand = np.zeros((len(net.bus), 2))
    for table, sign in ((net.load, 1), (net.sgen, -1), (net.storage, 1)):
        power = table[["p_mw", "q_mvar"]].mul(sign * table.scaling * table.in_service, axis=0)
        np.add.at(demand, net.bus.index.get_indexer(table.bus), power.to_numpy(float))
    return demand[:, 0].copy(), demand[:, 1].copy()


def meshed():
    net = benchmark_net("case33bw")
    net.line["in_service"] = True
    net.line["c_nf_per_km"] = 300.0
    return net


def awkward():
    """Gaps in the index, fused buses, an island, a three-winding transformer, a shunt and a load at the slack."""
    net = pp.create_empty_network(sn_mva=7)
    for index, kv in {40: 110, 3: 20, 17: 10, 8: 20, 99: 20, 12: 20, 5: 20, 6: 20}.items():
        pp.create_bus(net, kv, index=index, in_service=index != 6)
    pp.create_ext_grid(net, 40, vm_pu=1.02, va_degree=10)
    pp.create_transformer3w(net, 40, 3, 17, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    pp.create_line(net, 8, 6, 1, cable, in_service=False)
    pp.create_line(net, 3, 8, 4, cable, parallel=2)
    pp.create_switch(net, 8, 99, "b")
    pp.create_switch(net, 12, pp.create_line(net, 99, 12, 2, cable), "l", closed=False)
    pp.create_impedance(net, 99, 5, 0.01, 0.02, 5)
    pp.create_shunt(net, 5, q_mvar=-0.4, p_mw=0.01)
    pp.create_loads(net, [40, 17, 8, 99, 99, 12, 5], 0.8, 0.3, scaling=0.9)
    pp.create_sgen(net, 5, 0.5)
    return net


@pytest.mark.parametrize("name", BASE_CASES)
@pytest.mark.parametrize("solver", ["auto", "pandapower"])
def test_base_cases(name, solver):
    load_mw, loss_mw, lowest_pu, lowest_bus, device_buses = BASE_CASES[name]
    net = benchmark_net(name)
    solution = make_power_flow(net, solver).solve(*net_demand(net))
    assert net.load.p_mw.sum() == pytest.approx(load_mw, abs=5e-5)
    assert solution.loss_mw == pytest.approx(loss_mw, abs=5e-8)
    assert solution.vm_pu.min() == pytest.approx(lowest_pu, abs=5e-7)
    assert solution.vm_pu.argmin() == lowest_bus
    assert Feeder.from_net(net).device_bus.tolist() == device_buses


@pytest.mark.parametrize(
    "make",
    [
        meshed,
        awkward,
        pn.mv_oberrhein,
        pn.create_cigre_network_lv,
        lambda: pn.create_cigre_network_mv(with_der="all"),
        pn.simple_mv_open_ring_net,
    ],
)
def test_batched_agrees_with_runpp(make):
    net = make()
    line_scale = draw_line_scale(np.random.default_rng(0), len(net.line), 1.1, 0.3)
    flow = make_power_flow(net)
    assert isinstance(flow, BatchedFlow)
    for candidate, reference in ((flow, net), (flow.with_line_scale(line_scale), scale_lines(net, line_scale))):
        pp.runpp(reference, numba=False, tolerance_mva=1e-10)
        solution = candidate.solve(*net_demand(reference))
        results = reference.res_bus.loc[reference.bus.index].fillna(0)
        np.testing.assert_allclose(solution.vm_pu, results.vm_pu, atol=1e-8, rtol=0)
        branches = ("line", "trafo", "trafo3w", "impedance")
        loss_mw = sum(reference[f"res_{table}"].pl_mw.sum() for table in branches) + reference.res_shunt.p_mw.sum()
        assert solution.loss_mw == pytest.approx(loss_mw, abs=1e-7)


def test_both_solvers_give_the_same_injections_and_derivatives():
    net = awkward()
    fast, slow, demand, buses = make_power_flow(net), PandapowerFlow(net), net_demand(net), np.array([3, 6])
    np.testing.assert_allclose(fast.solve(*demand), slow.solve(*demand), atol=1e-7)
    for ours, differenced in list(zip(fast.linearise(*demand, buses), slow.linearise(*demand, buses), strict=True))[:3]:
        np.testing.assert_allclose(ours, differenced, rtol=1e-3, atol=1e-7)


def test_random_batches_agree_with_runpp():
    net, rng = perturb(benchmark_net("case69"), 3, 1.2, 0.2), np.random.default_rng(1)
    p_mw, q_mvar = (nominal * rng.uniform(-1, 1.5, (150, 69)) for nominal in net_demand(net))
    rows = [0, 63, 64, 149]  # both sides of a block's edge
    ours, theirs = make_power_flow(net).solve(p_mw, q_mvar), PandapowerFlow(net).solve(p_mw[rows], q_mvar[rows])
    np.testing.assert_allclose(np.array(ours)[:, rows], theirs, atol=1e-8, rtol=0)


def test_two_buses_match_the_closed_form():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 10.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 2.0, 3.0, 0, 1)
    r, x, p, q = 0.02, 0.03, 4.0, 1.5
    half = 0.5 - (r * p + x * q)
    square = half + np.sqrt(half**2 - (r**2 + x**2) * (p**2 + q**2))
    solution = make_power_flow(net).solve(np.array([0, p]), np.array([0, q]))
    assert solution.vm_pu[1] == pytest.approx(np.sqrt(square), abs=1e-9)
    assert solution.loss_mw == pytest.approx(r * (p**2 + q**2) / square, abs=1e-8)


@pytest.mark.parametrize("change", ["generator", "constant impedance"])
def test_only_what_it_cannot_model_goes_to_pandapower(change):
    net = benchmark_net("case33bw")
    if change == "generator":
        pp.create_gen(net, 17, 0.3, vm_pu=0.97)
    else:
        net.load["const_z_p_percent"] = 60.0
    flow = make_power_flow(net)
    pp.runpp(net, numba=False)
    assert isinstance(flow, PandapowerFlow if change == "generator" else BatchedFlow)
    np.testing.assert_allclose(flow.solve(*net_demand(net)).vm_pu, net.res_bus.vm_pu, atol=1e-7)


@pytest.mark.parametrize("solver", ["auto", "pandapower"])
def test_a_diverged_scenario_is_nan_and_leaves_the_others_alone(solver):
    net = benchmark_net("case33bw")
    factor = np.array([[1], [30], [np.nan], [1]])
    solution = np.array(make_power_flow(net, solver).solve(*(factor * nominal for nominal in net_demand(net))))
    assert np.isnan(solution[:, 1:3]).all()
    assert np.isnan(make_power_flow(net, solver).solve(*(30 * nominal for nominal in net_demand(net)))).all()
    np.testing.assert_allclose(solution[0, [0, 3]].sum(axis=1), 0.2026771, atol=1e-7)


def test_a_demand_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match="Expected 33 values"):
        make_power_flow(benchmark_net("case33bw")).solve(np.zeros(66), np.zeros(66))


def test_the_true_grid_is_a_seeded_draw_for_each_line():
    net = benchmark_net("case118zh")
    columns, untouched = ["r_ohm_per_km", "x_ohm_per_km"], copy.deepcopy(net.line)
    first, again, other = (perturb(net, seed, 1.25, 0.25).line[columns] / net.line[columns] for seed in (0, 0, 1))
    assert first.equals(again) and not first.equals(other) and net.line.equals(untouched)
    assert 0.9375 <= first.min(axis=None) < 0.96 and 1.54 < first.max(axis=None) <= 1.5625
    assert abs(first.corr().iloc[0, 1]) < 0.25


@pytest.mark.parametrize(("noise_pu", "error_pu"), [(0, 3e-5), (2e-3, 1e-3)])
def test_calibration_predicts_voltages_that_it_has_not_seen(noise_pu, error_pu):
    net, rng = benchmark_net("case33bw"), np.random.default_rng(0)
    model, true = make_power_flow(net), make_power_flow(perturb(net, 5, 1.3, 0.25))
    p_mw, q_mvar = (nominal * rng.uniform(0, 1.2, (200, 33)) for nominal in net_demand(net))
    q_mvar[:, [17, 32]] -= rng.uniform(0, 0.8, (200, 2))
    solved = true.solve(p_mw, q_mvar)
    measured_pu = (solved.vm_pu + rng.normal(0, noise_pu, (200, 33)))[:100]
    seen = Conditions(Feeder.from_net(net), p_mw[:100], q_mvar[:100])
    fitted = model.with_line_scale(calibrate_lines(model, seen, np.zeros((100, 4)), measured_pu, 0.3, 0.15))
    assert np.abs(model.solve(p_mw, q_mvar).vm_pu - solved.vm_pu).max() > 5e-3
    assert np.abs(fitted.solve(p_mw, q_mvar).vm_pu - solved.vm_pu)[100:].max() < error_pu
