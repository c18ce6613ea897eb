"""The pairs of `speed.py`. Each checks that both sides give the same answer before it times them."""

import contextlib
import copy
import io
import tempfile
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import cast

import numpy as np
import pandapower as pp

import voltvar.training  # noqa: F401, it imports d3rlpy without the notice
from peers import batch_solvers, loosest_tolerance, one_by_one, step_solvers
from timing import Comparison, Work, compare
from voltvar.config import Params
from voltvar.control import Controller
from voltvar.control.alsac import ALSACConfig
from voltvar.control.controller.features import Features
from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import ControlLoop
from voltvar.control.rivals.baselines import ModelOPF
from voltvar.grid import Feeder, make_power_flow, optimal_setpoints, perturb
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.runtime.runlog import Recording
from voltvar.runtime.types import Array
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.environment import VoltVarEnv
from voltvar.simulation.setting import Setting
from voltvar.study import Study
from voltvar.training.replay import Encoding, Replay, sample
from voltvar.workflow.build_dataset import build_dataset
from voltvar.workflow.prepare import prepare
from voltvar.workflow.pretrain import pretrain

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


def power_flow_step(setting: Setting, rounds: int) -> Comparison:
    feeder, day = setting.feeder, setting.history.days("validation")[0]
    actions = np.random.default_rng(0).uniform(-0.2, 0.2, (len(day), feeder.n_devices))
    injected, (p_mw, q_mvar) = feeder.at_buses(feeder.from_unit(actions)), setting.demand.at(day)
    rows = np.repeat(np.arange(len(day)), 2)  # a step solves its own demand, and then the next under its set points
    demand = p_mw[rows[1:]], q_mvar[rows[1:]] - injected[rows[:-1]]

    exact_pu = setting.model.solve(*demand).vm_pu
    flow = _loosest_flow(setting, *demand, exact_pu)
    env = VoltVarEnv(feeder, SimulatedPlant(feeder, flow, setting.demand), day[None])

    def ours() -> list[Array]:
        env.reset()
        return [env.step(action)[0] for action in actions]

    pp.runpp(net := copy.deepcopy(feeder.net))
    peers, seen_pu = step_solvers(net, *demand, exact_pu, _ACCURACY_PU), feeder.metering.split(np.array(ours())).vm_pu
    _require(
        peers and all(np.abs(work()[1::2] - seen_pu[:-1]).max() < 1e-6 for work in peers.values()), "power_flow_step"
    )  # float32
    return compare(ours, peers, 4 * rounds, len(day))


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


def decision(setting: Setting, rounds: int, checks_meters: bool = False) -> Comparison:
    """Each decides on its own closed loop's measurements, the steps that need the safety layer among them.

    The actor has the default size and a short pretraining. Its layer has stage one's wide margin, so it
    works harder than a champion's. The OPF has the loosest tolerance that leaves its scores as they are.
    It takes the readings as they come, and so does the actor unless it `checks_meters`.
    """
    feeder, true = setting.feeder, setting.params.true_grid
    parts, days = _pretrained(setting.params.feeder), setting.history.days("validation")
    true_flow = make_power_flow(perturb(feeder.net, true.seed, true.bias, true.spread))

    def played(controller: Controller) -> tuple[Array, Work]:
        """Its loss and violation, and its decisions to make again."""
        steps = ControlLoop(feeder, SimulatedPlant(feeder, true_flow, setting.demand)).run(controller, days)
        scores = [(step.after.loss_mw, float(feeder.violation_pu(step.after.vm_pu))) for step in steps]
        return np.mean(scores, axis=0), lambda: [controller.decide(step.before) for step in steps]

    tight = played(ModelOPF(feeder, setting.model))[0]
    for tolerance in (10, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-5):
        scores, peer = played(ModelOPF(feeder, setting.model, tolerance=tolerance))
        if (scores <= tight * [1.0001, 1.05] + [0, 1e-7]).all():
            break
    scores, ours = played(LearnedController(feeder, parts if checks_meters else replace(parts, estimator=None)))
    _require((scores <= tight * [1.1, 1] + [0, 1e-5]).all(), "decision")  # a pretrained actor trades loss for safety
    return compare(ours, {f"opf_feedback, tolerance {tolerance:g}": peer}, rounds, days.size)


checked_decision = partial(decision, checks_meters=True)


@cache
def _pretrained(feeder: str) -> ControllerParts:
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()):
        study = Study(Path(scratch), Params.model_validate({"feeder": feeder, "pretrain": {"updates": 3000}}))
        prepare(study, Recording())
        build_dataset(study, Recording())
        pretrain(study, Recording(), "alsac")
        return ControllerParts.load(study.learner("alsac").pretrained, Feeder.load(study.approximate))
