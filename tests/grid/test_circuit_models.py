"""The model of a circuit, its optimum and its own controls, against OpenDSS run directly."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dss import DSS

from circuits import in_opendss
from voltvar.config import Device, Params
from voltvar.control.loop import ControlLoop
from voltvar.control.rivals.circuit_controls import CircuitControls
from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.grid.capability import Capability, capability_columns
from voltvar.grid.conditions import Conditions
from voltvar.grid.devices import DeviceSet
from voltvar.grid.optimise.planning import free_optimum
from voltvar.opendss.engine import Engine
from voltvar.opendss.inverters import InverterLimits, inverter_limits
from voltvar.readers import case
from voltvar.readers.circuits.inverters import stated_settings
from voltvar.readers.reading import read_source
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.demand import RecordedDemand

INPUTS = Path(__file__).parents[1] / "inputs"


def script(name, more=""):
    """An input's text, with more lines before its voltage bases are set."""
    return (INPUTS / f"{name}.dss").read_text().lower().replace("set voltagebases", f"{more}\nset voltagebases")


def stand_in(bus):
    return [{"bus": bus, "min_q_mvar": -1e-4, "max_q_mvar": 1e-4}]


@pytest.fixture
def modelled(tmp_path):
    def make(text, objective="loss", **grid):
        """The conditions at the script's own powers, and the notes."""
        (path := tmp_path / "own.dss").write_text(text)
        grid = {"taps": "all", "banks": "all", "substation_vm_pu": None} | grid
        params = Params(feeder="own", objective=objective, grid=grid)
        model = case.make_model(read_source(path, params.grid), params)
        Feeder.from_net(model.net).save(tmp_path / "own.json")
        feeder, demand = Feeder.load(tmp_path / "own.json"), np.zeros((2, len(model.net.bus)))
        demand[:, model.loads.bus] = model.loads[["p_mw", "q_mvar"]].T
        demand[0, model.sgens.bus] = -model.sgens.p_mw
        return Conditions(feeder, *demand, position=feeder.steppers.start), "\n".join(model.notes)

    return make


def solved(now):
    return now.solve(now.feeder.power_flow(), now.feeder.device_set.idle)


STAR_OFF_EARTH = "edit vsource.source bus2=s.4.4.4\nnew reactor.g phases=1 bus1=s.4 r=5 x=0\nedit line.a bus1=s.1.2.3.4"
NEUTRAL_NUMBERED_2 = """new line.drop phases=2 bus1=h.1.4 bus2=far.1.2 r1=0.1 x1=0.01 r0=0.1 x0=0.01 c1=0 c0=0
new load.far phases=1 bus1=far.1.2 kv=0.23 kw=3"""


@pytest.mark.parametrize(
    ("text", "phase", "neutral", "others"),
    [
        (script("four_wire_limits"), "h.1", "h.4", ["h.2", "h.3"]),
        (script("four_wire_source"), "h.1", "h.4", ["h.2", "h.3"]),
        (script("four_wire_source", STAR_OFF_EARTH), "h.1", "h.4", ["h.2", "h.3"]),
        (script("four_wire_source", NEUTRAL_NUMBERED_2), "far.1", "far.2", ["h.1", "h.2", "h.3"]),
    ],
    ids=["earthed by a resistor", "earthed at the source", "a source's star off earth", "numbered like a phase"],
)
def test_a_customer_on_four_wires_is_judged_to_neutral(modelled, text, phase, neutral, others):
    (now, _), theirs = modelled(text, devices=stand_in("h")), in_opendss(text)
    feeder, ours = now.feeder, solved(now)
    volts = dict(zip(theirs.AllNodeNames, np.asarray(theirs.AllBusVolts).view(complex), strict=True))
    expected_pu = abs(volts[phase] - volts[neutral]) / (1e3 * theirs.Buses["h"].kVBase)
    assert ours.vm_pu[feeder.bus_names == phase] == pytest.approx([expected_pu], abs=1e-7)
    assert ours.loss_mw == pytest.approx(theirs.Losses[0] / 1e6, rel=1e-5)
    assert set(feeder.bus_names[feeder.limited]) == {phase, *others}
    assert "h.4" in feeder.net.bus.pairs[feeder.device_bus[0]]


def test_the_four_wire_customer_is_out_of_limits(modelled):
    now, _ = modelled(script("four_wire_limits"))
    assert now.feeder.excursion_pu(solved(now).vm_pu).max() == pytest.approx(0.95 - 0.9143, abs=5e-5)


def test_plants_loads_and_devices_behind_a_delta_winding(modelled):
    assert solved(modelled(script("plant_behind_delta"))[0]).loss_mw == pytest.approx(0.0160673, abs=1e-7)
    more = "new storage.b bus1=d kv=0.48 kwrated=50 kva=50 state=discharging\nnew load.d bus1=d kv=0.48 kw=100"
    now, notes = modelled(text := script("plant_behind_delta", more), devices=stand_in("d"))
    assert solved(now).loss_mw == pytest.approx(in_opendss(text).Losses[0] / 1e6, abs=1e-7)
    assert np.isfinite(now.solve(now.feeder.power_flow(), np.array([0.1])).loss_mw)
    assert "'load.d', 'pvsystem.p', 'storage.b' are connected in delta" in notes


def test_one_phase_to_earth_behind_a_delta_winding_is_refused_by_name(modelled):
    with pytest.raises(InputError, match=r"line 7: load\.d is connected to earth"):
        modelled(script("plant_behind_delta", "new load.d bus1=d.1 phases=1 kv=0.277 kw=10 vminpu=0 vlowpu=0"))


def test_an_autotransformer_is_a_regulator(modelled):
    now, _ = modelled(script("autotransformer"))
    assert now.position.tolist() == [16] and solved(now).loss_mw == pytest.approx(0.0640373, abs=1e-7)
    lowered = in_opendss(script("autotransformer") + "set controlmode=off\nedit autotrans.r wdg=2 tap=0.95")
    assert solved(now.at(np.array([-8.0]))).loss_mw == pytest.approx(lowered.Losses[0] / 1e6, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "objective"), [("regulator_optimum", "loss"), ("regulator_optimum", "energy"), ("autotransformer", "loss")]
)
def test_no_position_is_better_than_the_optimum(modelled, name, objective):
    peak, _ = modelled(script(name), objective, devices=stand_in("r"))
    feeder, flow, taps = peak.feeder, peak.feeder.power_flow(), np.arange(-16.0, 17.0)
    for first_share in (0.0, 0.3):  # the planner takes its scale from the first step
        shares = np.append(first_share, np.random.default_rng(0).uniform(0.1, 1.1, 8))[:, None]
        steps = Conditions(feeder, shares * peak.p_mw, shares * peak.q_mvar)
        switched, setpoints = free_optimum(steps, flow, 1e-5)
        best, held = switched.solve(flow, setpoints), [steps.at(np.array([tap])).solve(flow, setpoints) for tap in taps]
        holds = [feeder.violation_pu(each.vm_pu) == 0 for each in held]
        least_mw = np.where(holds, [steps.objective_mw(each) for each in held], np.inf).min(axis=0)
        assert np.isfinite(least_mw).all() and feeder.violation_pu(best.vm_pu).max() < 1e-4
        assert (steps.objective_mw(best) < least_mw + 1e-6).all()


def test_a_divergence_makes_no_new_opendss_context(modelled, monkeypatch):
    now, _ = modelled(script("time_capacitor", "edit load.town vminpu=0 vlowpu=0"))
    flow, made = now.feeder.power_flow("opendss"), []
    new_context = type(DSS).NewContext
    monkeypatch.setattr(type(DSS), "NewContext", lambda self: made.append(1) or new_context(self))
    assert np.isnan(flow.solve(np.outer([100] * 10, now.p_mw), np.outer([100] * 10, now.q_mvar)).loss_mw).all()
    assert len(made) <= 1 and flow.solve(now.p_mw, now.q_mvar).loss_mw == pytest.approx(solved(now).loss_mw)


def own_controls(now, shares):
    """The positions under `own_controls`, at a share of the script's load for each quarter-hour from midnight."""
    by_step = np.reshape(shares, (len(shares), -1))
    demand = RecordedDemand(by_step * now.p_mw, by_step * now.q_mvar)
    plant = SimulatedPlant(now.feeder, now.feeder.power_flow(), demand)
    steps = ControlLoop(now.feeder, plant).run(CircuitControls(plant), np.arange(len(shares)))
    return np.array([step.after.position for step in steps])


def test_a_bank_on_a_clock_is_on_from_7_to_21(modelled):
    now, _ = modelled(script("time_capacitor"), devices=stand_in("b"))
    assert own_controls(now, np.ones(192))[:, 0].tolist() == [7 <= step / 4 < 21 for step in range(96)] * 2


def test_a_low_voltage_overrides_a_banks_control(modelled):
    now, _ = modelled(script("voltage_override"), devices=stand_in("b"))
    assert own_controls(now.at(np.zeros(1)), [0.5, 1.2])[:, 0].tolist() == [0, 1]


def random_controls(rng, kind):
    """A feeder with a regulator and three banks, whose controls have random settings."""

    def one(*options):
        return options[rng.integers(len(options))]

    lines = [
        "new circuit.a basekv=12.47 pu=1.01 mvasc3=2000 mvasc1=2100",
        "new line.l0 sourcebus a r1=0.3 x1=0.6 r0=0.6 x0=1.2 length=2",
        one(
            "new transformer.r buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1",
            "new autotrans.r buses=[a r] conns=[s w] kvs=[13.2 12.47] kvas=[9000 9000] xhx=1",
        ),
        "new line.l1 r b r1=0.3 x1=0.6 r0=0.6 x0=1.2 length=4",
        "new load.town bus1=b kv=12.47 kw=2000 kvar=1100",
        "new load.one bus1=b.2 phases=1 kv=7.2 kw=300 kvar=100",
        "new generator.g bus1=b kv=12.47 kw=900 pf=1",
        f"new regcontrol.r transformer=r winding=2 vreg={rng.uniform(119, 123)} band={rng.uniform(2, 4)} ptratio=60 "
        f"ptphase={one(1, 2, 'max', 'min')} delay={one(10, 45)} maxtapchange={one(1, 16)} "
        + one("", "r=2 x=3", "bus=b", "ldc_z=3 vlimit=124", "reversible=yes revneutral=yes", "cogen=yes revvreg=123"),
    ]
    for bank in "cde":
        on, off = {
            "current": (rng.uniform(50, 80), rng.uniform(15, 30)),
            "voltage": (rng.uniform(116, 118), rng.uniform(120, 122)),
            "kvar": (rng.uniform(250, 500), rng.uniform(-300, -100)),
            "pf": (rng.uniform(0.9, 0.97), -rng.uniform(0.9, 0.99)),
            "time": rng.uniform(1, 23, 2),
        }[kind]
        override = f"voltoverride=yes vmin={rng.uniform(115, 118)} vmax={rng.uniform(121, 124)}"
        lines += [
            f"new capacitor.{bank} bus1=b kv=12.47 kvar=300 numsteps={one(1, 1, 3)}",
            f"new capcontrol.{bank} capacitor={bank} element=line.l1 terminal={2 if kind == 'voltage' else 1} "
            f"type={kind} ctratio=1 ptratio=60 on={on} off={off} ptphase={one(1, 2, 'avg', 'min')} "
            f"ctphase={one(1, 2, 'max')} delay={rng.uniform(5, 60)} delayoff={rng.uniform(5, 60)} {one('', override)}",
        ]
    return "\n".join([*lines, "set voltagebases=[12.47] maxcontroliter=100", "calcv"])


def positions_in_opendss(text, shares):
    """Those of `random_controls`, in one engine that keeps every state of its own from step to step."""
    engine, found = Engine(), []
    engine.run(*text.splitlines(), "set tolerance=1e-8 maxiterations=300", "solve")
    circuit = engine.circuit
    for step, share in enumerate(shares):
        engine.run(f"set time=[{step // 4} {step % 4 * 900}]", f"edit generator.g kw={900 * share[1]}")
        engine.run(f"set loadmult={share[0]}", "solve")
        circuit.RegControls.Name = "r"
        found.append([circuit.RegControls.TapNumber])
        found[-1] += [sum(bank.States) * (not circuit.ActiveCktElement.IsOpen(1, 0)) for bank in circuit.Capacitors]
    return np.array(found)


@pytest.mark.parametrize("kind", ["current", "voltage", "kvar", "pf", "time"])
def test_own_controls_move_as_in_opendss(modelled, kind):
    rng = np.random.default_rng([0, len(kind), ord(kind[0])])
    now, notes = modelled(text := random_controls(rng, kind))
    shares = 0.65 + 0.55 * np.sin(np.arange(120)[:, None] / [6, 11] + rng.uniform(0, 6, 2))
    by_row = shares[:, (now.p_mw < 0).astype(int)]
    expected = positions_in_opendss(text, shares)
    np.testing.assert_array_equal(own_controls(now, by_row), expected)
    assert np.ptp(expected[:, 1:], axis=0).any() and "cannot follow" not in notes


def test_control_settings_that_cannot_be_followed_are_named(modelled):
    more = """edit capcontrol.c delay=3600
new loadshape.signal npts=2 mult=[0 1]
new capacitor.d bus1=b kv=12.47 kvar=100
new capcontrol.d capacitor=d element=line.l1 type=follow controlsignal=signal
new capacitor.series bus1=b bus2=far kv=12.47 kvar=90000
new capcontrol.series capacitor=series element=line.l1 type=current on=1 off=0
set controlmode=OFF"""
    _, notes = modelled(script("time_capacitor", more))
    for control, reason in (("c", "its `delay` is longer"), ("d", "of the load shape"), ("series", "a capacitor in")):
        assert f"cannot follow 'capcontrol.{control}': {reason}" in notes
    assert "ControlMode=Off" in notes


def test_a_control_goes_on_measuring_at_a_plant(modelled):
    more = """new pvsystem.p bus1=b kv=12.47 kva=1000 pmpp=1000
edit capcontrol.c element=pvsystem.p type=current ctratio=1 on=30 off=10"""
    now, _ = modelled(script("time_capacitor", more))
    assert own_controls(now, [0.1, 1.0, 0.1])[:, 0].tolist() == [0, 1, 0]


def given_mvar(engine, name, irradiance, asked_mvar):
    """What OpenDSS gives of an inverter that was running at full sun."""
    for sun in (1, irradiance):
        engine.run(f"edit {name} irradiance={sun} kvar={1e3 * asked_mvar} vminpu=0.5 vmaxpu=1.5")
        assert engine.solve()
    engine.circuit.SetActiveElement(name)
    return -sum(engine.circuit.ActiveCktElement.Powers[1::2]) / 1e3


def reactive_range_mvar(limits, p_mw):
    """How far a device goes that has the script's limits."""
    ends = {"min_q_mvar": -limits.max_absorption_mvar, "max_q_mvar": limits.max_injection_mvar}
    columns = capability_columns(Device(bus=0, **ends, **stated_settings(limits)), 1.0)
    lowest, highest = np.array([[*ends.values()]]).T
    alone = DeviceSet(np.zeros(1, int), lowest, highest, np.zeros(1), 1, Capability.of(pd.DataFrame([columns])))
    return np.concatenate(alone.reach_at(np.array([p_mw])))


def test_the_stored_limits_give_what_opendss_gives(modelled):
    (now, notes), engine = modelled(text := script("inverter_limits")), Engine()
    engine.run(*text.splitlines())
    devices = now.feeder.devices.set_index("name")
    for name, device in devices.iterrows():
        limits = InverterLimits(*device[list(InverterLimits._fields)])
        for sun in (0.0, 1.0):
            expected = [given_mvar(engine, f"pvsystem.{name}", sun, asked) for asked in (-0.44, 0.44)]
            assert np.clip([-0.44, 0.44], *reactive_range_mvar(limits, sun)) == pytest.approx(expected, abs=1e-6)
    assert devices.min_q_mvar.tolist() == [-0.44, -0.44, -0.44, 0, -0.44] and (devices.max_q_mvar == 0.44).all()
    assert "'pvsystem.sleeps', 'pvsystem.ramps' cannot give their whole reactive range by night" in notes


def test_a_listed_range_is_kept_with_a_warning_where_the_script_contradicts_it(modelled):
    listed = [{"bus": "pvsystem.injects_only", "min_q_mvar": -0.44, "max_q_mvar": 0.44}]
    now, notes = modelled(script("inverter_limits"), devices=listed)
    assert now.feeder.min_q_mvar.tolist() == [-0.44] and "gives 'pvsystem.injects_only' more reactive power" in notes


def test_the_range_of_random_inverters_is_that_of_opendss():
    rng, engine = np.random.default_rng(0), Engine()
    engine.run("new circuit.a basekv=12.47")
    for number in range(40):
        name, cut = f"pvsystem.p{number}", rng.choice([0, 10, 20])
        engine.run(
            f"new {name} bus1=sourcebus kv=12.47 kva=100 pmpp={rng.choice([80, 100])} %cutin={cut + 5} %cutout={cut} "
            f"kvarmax={rng.uniform(0, 100)} kvarmaxabs={rng.uniform(0, 100)} varfollowinverter={rng.choice([*'yn'])} "
            f"{rng.choice(['', 'wattpriority=y', 'pfpriority=y', 'wattpriority=y pfpriority=y'])} "
            f"{rng.choice(['', '%pminnovars=15', '%pminkvarmax=40', '%pminnovars=5 %pminkvarmax=30'])}"
        )
        limits = inverter_limits(engine)[name]
        engine.circuit.PVSystems.Name = f"p{number}"
        peak_mw = engine.circuit.PVSystems.Pmpp / 1e3
        for sun in (0.0, 0.07, 0.13, 0.27, 0.6, 0.9, 1.0):
            if limits.full_vars_from_mw and not limits.no_vars_below_mw and sun * peak_mw < limits.cut_out_mw:
                continue  # OpenDSS then repeats whatever it gave in its last solution
            ends_mvar = -limits.max_absorption_mvar, limits.max_injection_mvar
            expected = [given_mvar(engine, name, sun, 0.999999 * asked) for asked in ends_mvar]
            assert reactive_range_mvar(limits, sun * peak_mw) == pytest.approx(expected, abs=1e-6), (limits, sun)
