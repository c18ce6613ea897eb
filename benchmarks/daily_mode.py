"""A day on a trained study's whole circuit, beside OpenDSS's own daily mode on the same loads and PV.

    python benchmarks/daily_mode.py STUDY

With the taps and banks held, both do the same work, and the run stops unless they agree. In closed loop they cannot:
voltvar runs its champion on meters with errors, and OpenDSS runs the circuit's own controls.
"""

import argparse
from pathlib import Path

from voltvar.runtime.process import prepare_process

prepare_process()

import numpy as np  # noqa: E402

from timing import medians  # noqa: E402
from voltvar.control import load_controller  # noqa: E402
from voltvar.control.loop import ControlLoop  # noqa: E402
from voltvar.grid.circuit import DRAWING, engine_of, network_commands, position_commands, stepped_of  # noqa: E402
from voltvar.grid.conditions import Conditions  # noqa: E402
from voltvar.opendss.engine import Engine  # noqa: E402
from voltvar.simulation.setting import Setting  # noqa: E402
from voltvar.simulation.true_grid import TrueGrid  # noqa: E402
from voltvar.study import Study  # noqa: E402

TOLERANCE_PU, AGREEMENT_SHARE = 1e-6, 1e-3  # the second is of the power that the circuit takes


def daily_engine(day: Conditions, control_mode: str) -> Engine:
    """The circuit at the day's first position, with a load shape for each load and PV plant."""
    feeder, net = day.feeder, day.feeder.net
    at_position = position_commands(stepped_of(net), feeder.steppers, day.positions[0])
    engine = engine_of([*network_commands(net), *at_position])
    for row, own in net.bus[net.bus.kind.isin(DRAWING)].iterrows():
        kilo = 1e3 if own.kind == "load" else -1e3
        kw, kvar = ((kilo * values[:, row]).tolist() for values in (day.p_mw, day.q_mvar))
        engine.run(f"new loadshape.row{row} npts={len(kw)} minterval=15 useactual=yes mult={kw} qmult={kvar}")
        engine.run(f"edit {own.element} daily=row{row} status=variable")
    engine.run(f"set mode=daily stepsize=15m number={len(day.p_mw)} controlmode={control_mode}")
    engine.run(f"set tolerance={TOLERANCE_PU} maxiterations=300 maxcontroliter=200")
    return engine


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", type=Path)
    study = Study.open(parser.parse_args().study)
    setting = Setting.load(study)
    grid, steps = TrueGrid.load(study, setting), setting.history.spread_days("validation", 3)[1]
    feeder = grid.feeder
    straying = grid.conditions(steps, np.tile(setting.feeder.steppers.start, (len(steps), 1)))
    day = Conditions(feeder, straying.p_mw, straying.q_mvar, position=straying.position)  # with a steady source
    held, controlled = daily_engine(day, "off"), daily_engine(day, "static")
    champion = load_controller(study.learner("alsac").champion, setting.feeder)

    def ours_held() -> float:
        return float(day.solve(grid.power_flow, feeder.device_set.idle).p_mw[-1, feeder.substations].sum())

    def theirs_held() -> float:
        held.run("set hour=0 sec=0", "solve")
        return float(-held.circuit.TotalPower[0] / 1e3)

    def ours_in_closed_loop() -> None:
        loop = ControlLoop(grid.model, grid.plant())
        for step in steps:
            loop.step(champion, step)

    if abs(ours_held() / theirs_held() - 1) > AGREEMENT_SHARE:
        raise SystemExit(f"At the last step the circuit takes {ours_held()} MW, and in OpenDSS {theirs_held()} MW.")
    work = {
        "held, voltvar": ours_held,
        "held, OpenDSS": theirs_held,
        "closed loop, voltvar": ours_in_closed_loop,
        "closed loop, OpenDSS": lambda: controlled.run("set hour=0 sec=0", "solve"),
    }
    print(", ".join(f"{name}: {1e3 * seconds:.0f} ms" for name, seconds in medians(work, rounds=3).items()))


if __name__ == "__main__":
    main()
