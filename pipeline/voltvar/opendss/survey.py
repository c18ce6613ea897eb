"""A user's circuit, first run in a process of its own that has limits on time and memory and can write no file."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from dss import DSSException

from voltvar.errors import InputError
from voltvar.opendss.engine import Engine
from voltvar.opendss.inverters import inverter_limits
from voltvar.opendss.script import BRANCHES, OTHER_CONTROLS, PLANTS, UNMODELLED, Script
from voltvar.opendss.syntax import command
from voltvar.runtime.process import ONE_THREAD

MAX_SECONDS, MAX_MEMORY_BYTES = 120, 4 * 10**9
MAX_PATTERN_SECONDS = 5  # of processor time for one `BatchEdit`, whose pattern may backtrack for ever
_FIXED_Q_MODELS = (6, 7)  # of loads whose reactive power follows no multiplier
_RATINGS = {
    "pvsystem": ("kvarmaxabs", "kvarmax"),
    "generator": ("minkvar", "maxkvar"),
    "storage": ("kvarmaxabs", "kvarmax"),
}


def survey(script: Script, source: str) -> dict[str, Any]:
    """The circuit's `summary` with its controls at rest, the commands that `freeze` it there, and its `plants`."""
    paths = [str(Path(path).resolve()) for path in sys.path if path]
    program = f"import sys; sys.path[:] = {paths!r}; from {__name__} import main; main({MAX_PATTERN_SECONDS})"
    with tempfile.TemporaryDirectory(prefix="voltvar-") as empty:
        try:
            done = subprocess.run(
                [sys.executable, "-B", "-c", program],
                input=json.dumps([each.text for each in script.commands]),
                capture_output=True,
                text=True,
                cwd=empty,
                env=os.environ | ONE_THREAD,
                timeout=MAX_SECONDS,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise InputError(
                f"{source}: OpenDSS has not solved it in {MAX_SECONDS} seconds. Cut out a feeder."
            ) from None
    found: dict[str, Any] = {}
    for line in done.stdout.splitlines():
        with suppress(ValueError, TypeError):
            found |= json.loads(line)
    if "summary" not in found:
        if hasattr(signal, "SIGPROF") and done.returncode == -signal.SIGPROF:
            found["error"] = f"its pattern takes over {MAX_PATTERN_SECONDS} seconds to match and apply"
        place = script.commands[found["at"]].place if found.get("at", -1) >= 0 else source
        why = " ".join(found.get("error", f"it stopped, or needed over {MAX_MEMORY_BYTES // 10**9} GB").split())
        raise InputError(f"{place}: OpenDSS cannot take this: {why[:300].rstrip('.')}. Mend it.")
    return found


def main(pattern_seconds: float) -> None:
    with suppress(ImportError, ValueError, OSError):  # Windows has no such limits, and macOS not all of them
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (MAX_SECONDS, MAX_SECONDS))
        resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))
    engine = Engine()
    try:
        for at, text in enumerate(json.load(sys.stdin)):
            print(json.dumps({"at": at}), flush=True)  # in case that it is the last
            _stop_after(pattern_seconds if text.startswith("batchedit") else 0)
            engine.run(text)
        _stop_after(0)
        print(json.dumps({"at": -1}), flush=True)
        print(json.dumps(_surveyed(engine)))
    except DSSException as error:
        print(json.dumps({"error": str(error.args[-1])}))


def _stop_after(seconds: float) -> None:
    """End this process after so much more processor time, even inside the engine. Zero lifts the limit."""
    if hasattr(signal, "setitimer"):  # Windows has none
        signal.setitimer(signal.ITIMER_PROF, seconds)


def _surveyed(engine: Engine) -> dict[str, Any]:
    circuit, freeze = engine.circuit, list[str]()
    engine.run("makebuslist")
    if not all(bus.kVBase for bus in circuit.Buses):
        engine.run(*(freeze := [command("set", [("voltagebases", _voltage_bases(engine))]), "calcvoltagebases"]))
    engine.run(f"set maxcontroliter={max(circuit.Solution.MaxControlIterations, 100)}")
    solved, vm_pu = engine.solve(), np.asarray(circuit.AllBusVmagPu)
    solved, live = solved and bool(np.isfinite(vm_pu).all()), vm_pu[vm_pu > 0.1]
    counts = {kind: [name for name, _ in engine.each(kind)] for kind in (*BRANCHES, *PLANTS, "load", "vsource")}
    summary = {"buses": circuit.NumBuses, "nodes": circuit.NumNodes, "load_mw": _load_mw(engine)}
    summary["loss_mw"] = circuit.Losses[0] / 1e6 if solved else None
    summary |= {f"{end.__name__}_vm_pu": float(end(live)) if solved and len(live) else None for end in (min, max)}
    summary["unsupplied_buses"] = (
        sum(max(bus.puVmagAngle[::2], default=0) < 0.1 for bus in circuit.Buses) if solved else None
    )
    kinds = {"lines": ["line"], "trafos": ["transformer", "autotrans"], "loads": ["load"], "sgens": PLANTS}
    summary |= {
        name: sum(len(counts[kind]) for kind in own) for name, own in (kinds | {"ext_grids": ["vsource"]}).items()
    }
    others = {kind: [f"{kind}.{name}" for name, _ in engine.each(kind)] for kind in (*OTHER_CONTROLS, *UNMODELLED)}
    summary["inverters"] = {name: limits._asdict() for name, limits in inverter_limits(engine).items()}
    freeze += _states(engine)
    plants = [_plant(kind, name, element) for kind in PLANTS for name, element in engine.each(kind)]
    if circuit.Solution.Year:  # this comes last, as it spoils the solution
        freeze += _apply_growth(engine)
        summary["load_mw"] = _load_mw(engine)
    return {
        "summary": json.loads(json.dumps(summary, default=int)),
        "freeze": freeze,
        "plants": plants,
        "other_controls": [name for kind in OTHER_CONTROLS for name in others[kind]],
        "unmodelled": [name for kind in UNMODELLED for name in others[kind]],
    }


def _load_mw(engine: Engine) -> float:
    multiplier = engine.circuit.Solution.LoadMult
    return float(sum(load.kW * (multiplier if load.Status == 0 else 1) for load in engine.circuit.Loads) / 1e3)


def _apply_growth(engine: Engine) -> list[str]:
    """Give each load the power that it has grown to in the script's year, go back to year 0, and return those commands.

    The engine does not tell a load's growth factor, but the load's nominal admittance is proportional to it.
    """
    circuit = engine.circuit

    def admittances() -> list[float]:
        engine.run("buildy")  # which marks the loads' admittances as out of date
        engine.rebuild()
        return [float(np.hypot(*circuit.ActiveCktElement.Yprim[:2])) for _ in circuit.Loads]

    multiplier = circuit.Solution.LoadMult
    engine.run("set loadmult=1")
    grown = admittances()
    engine.run("set year=0")
    base = admittances()
    circuit.Solution.LoadMult = multiplier

    commands = ["set year=0"]
    for load, grown_siemens, base_siemens in zip(circuit.Loads, grown, base, strict=True):
        factor = grown_siemens / base_siemens if base_siemens else 1.0
        kvar = load.kvar if load.Model in _FIXED_Q_MODELS else factor * load.kvar
        commands.append(
            command("edit", [("", f"load.{load.Name}"), ("kw", repr(factor * load.kW)), ("kvar", repr(kvar))])
        )
    engine.run(*commands)
    return commands


def _voltage_bases(engine: Engine) -> str:
    """For a script that sets none: those of the sources and of the windings."""
    bases = {source.BasekV * (3**0.5 if source.Phases == 1 else 1) for source in engine.circuit.Vsources}
    for transformer in engine.circuit.Transformers:
        phases, nodes = (element := engine.circuit.ActiveCktElement).NumPhases, element.NodeOrder
        for winding in range(transformer.NumWindings):
            transformer.Wdg, to_ground = winding + 1, phases == 1 and 0 in nodes[2 * winding : 2 * winding + 2]
            bases.add(transformer.kV * (3**0.5 if to_ground else 1))
    for _, autotransformer in engine.each("autotrans"):
        to_line = 3**0.5 if autotransformer.NumPhases == 1 else 1
        bases |= {to_line * kv for kv in _numbers(autotransformer, "kvs")}
    return " ".join(f"{base:.6g}" for base in sorted(bases))


def _numbers(element: Any, name: str) -> list[float]:
    """The values of a property that is an array."""
    return [float(word) for word in element.Properties(name).Val.strip("[] ").replace(",", " ").split()]


def _tap_command(engine: Engine, control: str) -> str:
    """The command that sets the tap of a `RegControl` where it now is, on a transformer or an autotransformer."""
    circuit = engine.circuit
    circuit.RegControls.Name = control
    name, winding = circuit.RegControls.Transformer.lower(), circuit.RegControls.TapWinding
    if circuit.SetActiveElement(element := f"transformer.{name}") >= 0:
        circuit.Transformers.Name, circuit.Transformers.Wdg = name, winding
        tap = circuit.Transformers.Tap
    else:
        circuit.SetActiveElement(element := f"autotrans.{name}")
        tap = _numbers(circuit.ActiveCktElement, "taps")[winding - 1]
    return command("edit", [("", element), ("wdg", str(winding)), ("tap", repr(tap))])


def _states(engine: Engine) -> list[str]:
    """The commands that set each tap, bank and switch as the controls have left it."""
    circuit = engine.circuit
    found = [_tap_command(engine, name) for name, _ in list(engine.each("regcontrol"))]
    for bank in circuit.Capacitors:
        states = np.asarray(bank.States) * (not circuit.ActiveCktElement.IsOpen(1, 0))
        found.append(command("close", [("", f"capacitor.{bank.Name}"), ("", "1")]))
        found.append(command("edit", [("", f"capacitor.{bank.Name}"), ("states", " ".join(map(str, states)))]))
    for kind in (kind for kind in BRANCHES if kind != "capacitor"):
        for name, element in engine.each(kind):
            for end in range(1, element.NumTerminals + 1):
                conductors = range(1, element.NumConductors + 1) if element.IsOpen(end, 0) else ()
                places = ([f"{kind}.{name}", str(end), str(each)] for each in conductors if element.IsOpen(end, each))
                found += [command("open", [("", word) for word in place]) for place in places]
    return found


def _plant(kind: str, name: str, element: Any) -> dict[str, Any]:
    """`p_kw` and `q_kvar` are what it is set to give now."""

    def value(key: str) -> str:
        return str(element.Properties(key).Val)

    power = -np.reshape(element.Powers, (-1, 2)).sum(axis=0)
    found = {"name": f"{kind}.{name}", "bus1": element.BusNames[0], "phases": element.NumPhases}
    found |= {key: value(key) for key in ("conn", "kv", "vminpu", "vmaxpu")}
    kva, (least, most) = float(value("kva")), (float(value(key)) for key in _RATINGS[kind])
    found |= {"p_kw": float(power[0]), "q_kvar": float(power[1]), "kva": kva, "peak_kw": float(power[0])}
    if kind == "pvsystem":
        found["peak_kw"] = min(float(value("pmpp")) * float(value("%pmpp")) / 100, kva)
    elif kind == "generator" and value("model").strip() == "3":
        found |= {"min_kvar": least, "max_kvar": most}
    return found
