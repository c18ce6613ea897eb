"""OpenDSS's own controls, at the written settings, against our simulation of them."""

import shutil

import numpy as np
import pandas as pd
import pytest
from dss import DSS

from hand_made_settings import hand_made, study_with_files
from helpers import write_params
from voltvar.commands.main import main
from voltvar.control.rivals.curves import Curves
from voltvar.control.settings.bands import Bands
from voltvar.evaluation.local_settings import trace_settings
from voltvar.grid.sensors import sensors_of
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid

SCRIPT = """clear
new circuit.own basekv=69 pu=1.0 mvasc3=900 mvasc1=950
new transformer.sub phases=3 buses=[sourcebus sub] conns=[delta wye] kvs=[69 12.47] kvas=[8000 8000] xhl=7
new regcontrol.sub transformer=sub winding=2 vreg=124 band=3 ptratio=60 ptphase=2 ctprim=300 reversible=yes vlimit=125
new linecode.pole nphases=3 r1=0.35 x1=0.5 r0=0.8 x0=1.4 units=km
new line.l1 bus1=sub bus2=a linecode=pole length=4 units=km
new line.l2 bus1=a bus2=b linecode=pole length=4 units=km
new transformer.reg phases=1 buses=[b.3 r.3] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.1 %loadloss=0.01
new regcontrol.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60 ctprim=100 bus=c.3
new line.l3 bus1=r.3 bus2=c.3 phases=1 r1=0.6 x1=0.6 r0=0.6 x0=0.6 length=4
new line.l4 bus1=a.3.2 bus2=d.3.2 phases=2 r1=0.5 x1=0.5 r0=0.9 x0=1.2 length=2
new load.a bus1=a kv=12.47 kw=2500 kvar=1000
new load.b bus1=b kv=12.47 kw=2000 kvar=900 model=2
new load.c bus1=c.3 phases=1 kv=7.2 kw=500 kvar=200
new load.d bus1=d.2.3 phases=1 conn=delta kv=12.47 kw=400 kvar=150
new capacitor.steps bus1=b kv=12.47 numsteps=2 kvar=600 states=[1 0]
new capacitor.timed bus1=a kv=12.47 kvar=300
new capcontrol.timed capacitor=timed element=line.l1 type=kvar on=300 off=-300
new pvsystem.big bus1=b kv=12.47 kva=1800 pmpp=1500 %cutin=0 %cutout=0
new pvsystem.small bus1=d.2.3 phases=1 conn=delta kv=12.47 kva=500 pmpp=400 kvarmax=200 kvarmaxabs=120
~ %cutin=0 %cutout=0
new pvsystem.other bus1=a kv=12.47 kva=100 pmpp=90 %cutin=0 %cutout=0
new generator.chp bus1=c.3 phases=1 kv=7.2 kw=80 kvar=10
new xycurve.old npts=4 xarray=[0.5 0.6 1.4 1.5] yarray=[0.25 0 0 -0.25]
new invcontrol.old derlist=[pvsystem.big pvsystem.other] mode=voltvar vvc_curve1=old refreactivepower=varmax
batchedit load..* vminpu=0.8 vmaxpu=1.2
set voltagebases=[69 12.47]
calcvoltagebases
solve
"""
HOSTILE_NAME = "=1+1 <b>$x$"
DEVICES = [
    {
        "bus": "pvsystem.big",
        "sgens": ["big"],
        "min_q_mvar": -0.7,
        "max_q_mvar": 0.7,
        "night_mode": False,
        "sn_mva": 1.8,
    },
    {"bus": "pvsystem.small", "sgens": ["small"], "min_q_mvar": -0.12, "max_q_mvar": 0.2},
    {"bus": "generator.chp", "sgens": ["chp"], "min_q_mvar": -0.05, "max_q_mvar": 0.05},
    {"bus": "a", "min_q_mvar": -0.2, "max_q_mvar": 0.2, "name": HOSTILE_NAME},
    {"bus": "a.1", "min_q_mvar": -0.0001, "max_q_mvar": 0.0001, "name": "idle"},
]
CHANGES = {"feeder": "own", "grid": {"devices": DEVICES, "taps": "all", "banks": "all", "max_vm_pu": 1.008}}
SETTINGS = hand_made(
    Curves(
        np.array([[0.93, 0.99, 1.01, 1.07], [0.96, 0.99, 1.0, 1.03], *[[0.97, 0.99, 1.0, 1.02]] * 3]),
        np.array(
            [[0.7, 0.2, 0.1, -0.7], [0.2, 0.05, 0.05, -0.12], [0.05, 0, 0, -0.05], [0.1, 0, 0, -0.1], [0, 0, 0, 0]]
        ),
    ),
    Bands(
        setpoint_pu=np.array([0.9955, 1.0, 0.995, 0.988]),
        bandwidth_pu=np.array([0.0125, 0.0125, 0.025, 0.014]),
        r_pu=np.array([0.04, 0.03, 0, 0]),
        x_pu=np.array([0.03, 0.02, 0, 0]),
        delay_s=np.array([30.0, 45, 60, 75]),
    ),
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("own")
    (root / "inputs").mkdir()
    (root / "inputs/own.dss").write_text(SCRIPT)
    return study_with_files(root, SETTINGS, **CHANGES)


@pytest.fixture(scope="module")
def setting(study):
    return Setting.load(study)


@pytest.fixture(scope="module")
def grid(setting):
    return TrueGrid(setting.feeder, setting.demand, setting.params.true_grid, history=setting.history)


def written(study, name):
    return study.root / "exports/own/settings" / name


def retuned(study):
    engine = DSS.NewContext()
    engine.AllowChangeDir = False
    engine.Text.Commands([*SCRIPT.splitlines(), f'redirect "{written(study, "settings.dss")}"'])
    engine.Text.Command = "set tolerance=1e-8 maxiterations=100"
    return engine


def solve_step(engine, feeder, now):
    for name, p_mw, q_mvar in zip(feeder.bus_names, now.p_mw, now.q_mvar, strict=True):
        if name.startswith("load."):
            engine.Text.Command = f"edit {name} kw={1e3 * p_mw} kvar={1e3 * q_mvar}"
        elif name.startswith("generator."):
            engine.Text.Command = f"edit {name} kw={-1e3 * p_mw} kvar=0"
        elif name.startswith("pvsystem."):
            engine.ActiveCircuit.PVSystems.Name = name.partition(".")[2]
            engine.Text.Command = f"edit {name} irradiance={-1e3 * p_mw / engine.ActiveCircuit.PVSystems.Pmpp}"
    engine.ActiveCircuit.Solution.Solve()


def position_in(circuit):
    position = []
    for name in ("sub", "reg"):
        circuit.Transformers.Name, circuit.Transformers.Wdg = name, 2
        position.append(round((circuit.Transformers.Tap - 1) / 0.00625))
    for name in ("steps", "timed"):
        circuit.Capacitors.Name = name
        position.append(sum(circuit.Capacitors.States) * (not circuit.ActiveCktElement.IsOpen(1, 0)))
    return position


def test_opendss_reproduces_the_score(study, setting, grid):
    steps, feeder = 96 * 150 + np.arange(96), setting.feeder
    ours = trace_settings(grid, setting, SETTINGS, steps[None])
    engine, loss_mw, is_out, position = retuned(study), [], [], []
    circuit = engine.ActiveCircuit
    assert position_in(circuit) == feeder.steppers.start.tolist()
    for step in steps:
        solve_step(engine, feeder, grid.conditions(step))
        nodes = zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True)
        vm_pu = [vm_pu for node, vm_pu in nodes if node.partition(".")[0] in ("a", "b", "c", "d")]
        is_out.append(min(vm_pu) < 0.95 or max(vm_pu) > 1.008)
        loss_mw.append(circuit.Losses[0] / 1e6)
        position.append(position_in(circuit))

    assert np.diff(ours.position, axis=0).any(axis=0).all()  # each of the four has moved
    assert 0 < sum(is_out) < len(steps)
    np.testing.assert_array_equal(position, ours.position)
    np.testing.assert_allclose(loss_mw, ours.loss_mw, rtol=1e-3)
    np.testing.assert_array_equal(is_out, ours.violation_pu > 0)


def test_an_inverter_without_a_new_curve_keeps_its_control(study):
    circuit = retuned(study).ActiveCircuit
    circuit.SetActiveElement("invcontrol.old")
    assert circuit.ActiveCktElement.Enabled
    assert circuit.ActiveCktElement.Properties("derlist").Val.lower() == "[pvsystem.other]"


def test_the_sensors_read_what_opendss_does(study, setting, grid):
    feeder, step = setting.feeder, 96 * 150 + 50
    engine = DSS.NewContext()
    engine.Text.Commands([*SCRIPT.splitlines(), "set controlmode=off tolerance=1e-10 maxiterations=100"])
    engine.Text.Command = "batchedit pvsystem..* kvar=0"
    solve_step(engine, feeder, grid.conditions(step))
    circuit = engine.ActiveCircuit
    now = grid.conditions(np.array([step]), np.array([position_in(circuit)], float))
    _, sensed = sensors_of(feeder).solve(now, feeder.power_flow(), np.zeros((1, feeder.n_devices)))

    def phasors(element):
        circuit.SetActiveElement(element)
        return circuit.ActiveCktElement.Voltages.view(complex), circuit.ActiveCktElement.Currents.view(complex)

    base_v = 12470 / np.sqrt(3)
    for stepper, (name, conductor, ct_primary_a) in enumerate([("sub", 5, 300), ("reg", 2, 100)]):
        volts, amperes = (each[conductor] for each in phasors(f"transformer.{name}"))
        current_pu = -amperes / ct_primary_a * abs(volts) / volts
        expected = abs(volts) / base_v, current_pu.real, -current_pu.imag
        np.testing.assert_allclose([each[0, stepper] for each in sensed], expected, atol=1e-5)
    assert sensed.vm_pu[0, 2] == pytest.approx(abs(phasors("capacitor.steps")[0][:3]).mean() / base_v, abs=1e-6)


def test_the_table_has_each_setting_and_no_formula(study):
    table = pd.read_csv(written(study, "settings.csv")).set_index(["device", "setting"]).value
    assert table.index.unique("device").tolist() == [
        *("big", "small", "chp", f"'{HOSTILE_NAME}"),
        *("sub", "reg", "steps", "timed"),
    ]
    assert table["small"].tolist() == [0.96, 0.99, 1.0, 1.03, 0.2, 0.05, 0.05, -0.12]
    assert table["sub"][["setpoint_v", "r_v", "pt_phase"]].tolist() == pytest.approx([119.45, 4.8, 2], abs=0.01)
    assert table["steps"][["on_v", "off_v"]].tolist() == pytest.approx([117.9, 120.9])


def test_the_sheet_has_old_and_new_values(study):
    sheet = written(study, "index.html").read_text(encoding="utf-8")
    for expected in (
        "<td>Set point, V</td><td>124.0</td><td>119.5</td>",
        "<td>On below, V</td><td>not in your file</td><td>117.9</td>",
        "<td>V1, Q1</td><td>60.00 V, +25.0%</td><td>111.60 V, +38.9%</td>",
        "It sensed the bus c.3",
        "of the type kvar",
        "It has no control in your file",
        "=1+1 &lt;b&gt;$x$",
    ):
        assert expected in sheet
    assert sheet.count("<img") == 4
    assert "idle" not in sheet


@pytest.mark.parametrize("name", ["index.html", "settings.csv", "settings.dss"])
def test_only_an_earlier_output_is_replaced(study, tmp_path, monkeypatch, capsys, name):
    monkeypatch.chdir(study.root)
    folder = shutil.copytree(written(study, ""), tmp_path / "again")
    if name == "settings.dss":
        main(["settings", "--output", str(folder)])
    (folder / name).write_text("mine")
    with pytest.raises(SystemExit):
        main(["settings", "--output", str(folder)])
    assert "Give another --output" in capsys.readouterr().err
    assert (folder / name).read_text() == "mine"


def test_a_study_that_is_not_prepared_is_told_what_to_run(tmp_path, monkeypatch, capsys):
    write_params(tmp_path)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        main(["settings"])
    assert "dvc repro prepare" in capsys.readouterr().err
