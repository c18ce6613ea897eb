"""The batched solver beside OpenDSS on an IEEE feeder, in one run on one thread, at the same tolerance.

Both take each scenario's loads and PV, solve, and give every voltage. The run stops unless they agree.
"""

import argparse

from voltvar.runtime.process import prepare_process

SCENARIOS, AGREEMENT_PU = 480, 1e-6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeder", nargs="?", default="ieee123")
    feeder_name = parser.parse_args().feeder
    prepare_process()

    import numpy as np

    from timing import compare
    from voltvar.config import Params
    from voltvar.grid.conditions import Conditions
    from voltvar.grid.solver.circuit_flow import OpenDSSFlow
    from voltvar.readers import case
    from voltvar.readers.reading import read_source
    from voltvar.simulation.setting import Setting

    params = Params.model_validate({"feeder": feeder_name, "grid": {"taps": "all", "substation_vm_pu": None}})
    setting = Setting(
        params, *case.completed(case.make_model(read_source(feeder_name, params.grid), params), None, params)
    )
    feeder, steps = setting.feeder, setting.history.days("pretrain").ravel()[:SCENARIOS]
    theirs, start = feeder.power_flow("opendss"), feeder.steppers.start
    assert isinstance(theirs, OpenDSSFlow)
    moved = feeder.steppers.clip(start + np.random.default_rng(0).integers(-1, 2, (SCENARIOS, len(start))))
    for name, positions in {"taps held": np.tile(start, (SCENARIOS, 1)), "other taps in each scenario": moved}.items():
        now = Conditions.of(feeder, setting.demand, steps, positions)

        def ours(now: Conditions = now) -> np.ndarray:
            return now.solve(setting.model, feeder.device_set.idle).vm_pu

        def peer(now: Conditions = now) -> np.ndarray:
            rows = zip(now.p_mw, now.q_mvar, now.positions, strict=True)
            return np.array([theirs.voltages() for p, q, position in rows if theirs.converges(p, q, 1.0, position)])

        if not (apart_pu := np.abs(ours() - peer()).max()) < AGREEMENT_PU:
            raise SystemExit(f"The solvers differ by {apart_pu:.1e} p.u.")
        found = compare(ours, {"OpenDSS": peer}, rounds=5, units=SCENARIOS)
        times = f"{1e6 * found.ours_s:.1f} us against {1e6 * found.peer_s:.0f} us a scenario"
        print(f"{feeder_name}, {name}: {found.ratio:.1f}x, {times}, {apart_pu:.0e} p.u. apart")


if __name__ == "__main__":
    main()
