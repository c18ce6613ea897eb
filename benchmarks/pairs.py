"""The pairs of `speed.py`. Each checks that both sides give the same answer before it times them."""

import contextlib
import copy
import io
from dataclasses import replace
from functools import cache, partial
from typing import cast

import numpy as np
import pandapower as pp

import voltvar.training  # noqa: F401, it imports d3rlpy without the notice
from peers import batch_solvers, loosest_tolerance, one_by_one
from timing import Comparison, compare
from voltvar.control.alsac import ALSACConfig
from voltvar.control.controller.features import Features
from voltvar.grid import make_power_flow, optimal_setpoints
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting
from voltvar.training.replay import Encoding, Replay, sample

_ACCURACY_PU = 1e-8


def _require(agrees: object, what: str) -> None:
    if not agrees:
        raise SystemExit(f"The two sides of {what} do not give the same answer.")


def _loosest_flow(setting: Setting, p_mw: Array, q_mvar: Array, exact_pu: Array) -> BatchedFlow:
    """Ours is held to the peers' accuracy, also where a scenario is solved alone."""
    flow_at = cache(lambda tolerance: replace(cast(BatchedFlow, setting.model), tolerance_pu=tolerance))
    alone = partial(one_by_one, lambda p, q, tolerance: flow_at(tolerance).solve(p, q).vm_pu, p_mw, q_mvar)
    _require(tolerance := loosest_tolerance(alone, exact_pu, _ACCURACY_PU), "the power flow")
    return flow_at(tolerance)


def power_flow_batch(setting: Setting, rounds: int) -> Comparison:
    net, (p_mw, q_mvar) = copy.deepcopy(setting.feeder.net), setting.demand.at(np.arange(10_000))
    pp.runpp(net)
    ours_pu = setting.model.solve(p_mw, q_mvar).vm_pu
    reference_pu = make_power_flow(net, "pandapower").solve(p_mw[::1000], q_mvar[::1000]).vm_pu
    peers = batch_solvers(net, p_mw, q_mvar, ours_pu, _ACCURACY_PU)
    both = len({name.split()[0] for name in peers}) == 2
    _require(both and np.abs(ours_pu[::1000] - reference_pu).max() < _ACCURACY_PU, "power_flow_batch")
    return compare(partial(_loosest_flow(setting, p_mw, q_mvar, ours_pu).solve, p_mw, q_mvar), peers, rounds, 10_000)


def opf(setting: Setting, rounds: int) -> Comparison:
    """From a cold start, at a light, a middling and a heavy step. `runopp` stops sooner than we do."""
    feeder, net = setting.feeder, copy.deepcopy(setting.feeder.net)
    p_mw, q_mvar = setting.demand.at(setting.history.days("validation").ravel())
    rows = p_mw.sum(axis=1).argsort()[(np.array([0.2, 0.6, 0.99]) * len(p_mw)).astype(int)]
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=1000)

    def ours() -> Array:
        return np.array([optimal_setpoints(feeder, setting.model, p_mw[row], q_mvar[row]) for row in np.tile(rows, 20)])

    def peer(init: str) -> list[float]:
        losses_mw = []
        for row in rows:
            net.load["p_mw"], net.load["q_mvar"] = p_mw[row], q_mvar[row]
            pp.runopp(net, init=init)
            losses_mw.append(net.res_line.pl_mw.sum())
        return losses_mw

    ours_mw, peers = setting.model.solve(p_mw[rows], q_mvar[rows] - feeder.at_buses(ours()[:3])).loss_mw, {}
    for init in ("flat", "pf"):
        with contextlib.suppress(pp.OPFNotConverged):
            if np.allclose(peer(init), ours_mw, rtol=1e-3):
                peers[f"runopp, init {init}"] = partial(peer, init)
    _require(peers, "opf")
    return compare(ours, peers, rounds, len(rows), 20 * len(rows))


def update(setting: Setting, rounds: int) -> Comparison:
    """Both in float32 at the paper's sizes, with four critics and the actor updated every time, on 200 days.

    The two algorithms differ, so the work is the same but not the answer.
    """
    import d3rlpy

    rng, updates, rows = np.random.default_rng(0), 10, 200 * 96
    sizes = 3 * setting.feeder.n_buses, setting.feeder.n_devices
    every_reading = replace(Features.blank(setting.feeder), projection=np.eye(sizes[0]))
    replay = Replay(rows, Encoding(setting.feeder, every_reading, keep_next=True))
    for array in (replay.observations, replay.next_observations, replay.actions, replay.rewards):
        array[:] = rng.uniform(-1, 1, array.shape)
    replay.terminals[:], replay.size = 0, rows
    alsac = ALSACConfig(bfloat16=False).create()
    with contextlib.redirect_stdout(io.StringIO()):
        ends = np.arange(1, rows + 1) % 96 == 0
        buffer = d3rlpy.dataset.MDPDataset(replay.observations, replay.actions, replay.rewards[:, 0], 0 * ends, ends)
    sac = d3rlpy.algos.SACConfig(batch_size=256, gamma=0.995, n_critics=4).create()
    for algorithm in (alsac, sac):
        algorithm.create_impl(sizes[:1], sizes[1])
    return compare(
        lambda: [alsac.update(sample(rng, [(replay, 256)])) for _ in range(updates)],
        {"d3rlpy SAC": lambda: [sac.update(buffer.sample_transition_batch(256)) for _ in range(updates)]},
        3 * rounds,
        updates,
    )
