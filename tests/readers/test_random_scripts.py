"""Random scripts give the same circuit through our reader as when OpenDSS runs the file itself."""

import random

import numpy as np
import pytest
from dss import DSS, DSSException

from voltvar.errors import InputError
from voltvar.opendss.engine import Engine
from voltvar.opendss.script import checked_commands, read_script
from voltvar.readers.circuits.source import read_circuit_file

FEEDER = """clear
var @size=300 @name=Town @twice=(@size 2 *)
new circuit.a basekv=12.47 pu=1.0 mvasc3=2000 mvasc1=2100
new linecode.wire r1=0.3 x1=0.6 r0=0.6 x0=1.2
new growthshape.fast npts=2 year=[1 4] mult=[1.05 1.02]
new line.L1 sourcebus a linecode=wire length=2
new transformer.reg buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.5
new regcontrol.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60
new line.l2 r b linecode=wire length=3
new line.tie r b linecode=wire length=5
new capacitor.bank bus1=b kv=12.47 kvar=600
new capcontrol.bank capacitor=bank element=line.l2 terminal=2 type=voltage ptratio=60 on=117 off=125
new generator.chp bus1=b kv=12.47 kw=200 pf=1
new monitor.head line.l1
new load.Town bus1=b kv=12.47 kw=1500 kvar=600 vminpu=0.8
new load.n1 bus1=a.1 phases=1 kv=7.2 kw=200 model=2
new load.farm2 bus1=b conn=delta kv=12.47 kw=400 model=6 vminpu=0.8
set voltagebases=[12.47] maxcontroliter=100 maxiterations=100
calcv
"""
NAMES = {
    "load": ["town", "TOWN", "n1", "farm2"],
    "line": ["l1", "L2", "tie"],
    "generator": ["chp"],
    "capacitor": ["bank"],
    "transformer": ["reg"],
    "regcontrol": ["reg"],
    "capcontrol": ["bank"],
    "vsource": ["source"],
}
EDITS = {
    "load": ["kw=700", "KW=@size 0.9", "kw=@twice", "kvar=(50 2 *)", "stat=fixed", "status=exempt", "growth=fast"],
    "line": ["len=1.5", "length=4 units=none", "r1=0.5 0.7", "linecode=wire"],
    "generator": ["kw=@size", "pf=-0.95", "dispmode=price dispvalue=40"],
    "capacitor": ["kvar=300", "states=[0]", "kvar=[@size]"],
    "transformer": ["wdg=2 tap=1.025", "xhl=2", "taps=[1 0.975]"],
    "regcontrol": ["vreg=125", "vreg=118 3", "r=2 x=3", "maxtapchange=0"],
    "capcontrol": ["on=121 off=127", "on=110 off=118", "type=time on=7 off=21", "voltoverride=y vmin=119 vmax=126"],
    "vsource": ["pu=1.03", "pu=0.97"],
}
PATTERNS = [".*", r"^\D+$", r"\d", r"^\w\d$", r"\S\S\S", "^T", "[A-M]", "n1|tie", "none"]
OTHER_LINES = """
    solve; solve; Solve loadmult=0.6; solve mode=snap; calcv; buildy; reset; reset monitors; set mode=snapshot; sample
    set loadmult=1.2; set genmult=2; set year=6; set %growth=4; set year=3 %g=8; set hour=12; set time=(22, 0)
    set controlmode=off; set controlmode=static; set algorithm=newton; set pricesignal=60; set normvminpu=0.9
    set number=5 stepsize=1h; set loadshapeclass=daily; set bus=b; totals; summary; get loadmult; show voltages
    var @size=500; var @twice=@size @size=100; var @name=n1; edit load.@name kw=900; select load.@name
    disable load.*; enable load.*; enable line.*; disable regcontrol.reg; disable capcontrol.bank
    open line.tie 2; close line.tie 2; open line.tie; select line.tie 2; edit circuit.a pu=0.9; select circuit.a
    edit load.missing kw=5; select monitor.head; setloadandgenkv; export powers; enable capcontrol.bank
"""


def random_lines(rng, number):
    """A statement or a few. Most leave an element active, and some go on to edit that."""
    kind = rng.choice(["load", "load", *NAMES])
    name, edit = rng.choice(NAMES[kind]), rng.choice(EDITS[kind])
    element = f"{kind}.{name}"
    others = [line.strip() for line in OTHER_LINES.strip().replace("\n", ";").split(";")]
    first = rng.choice(
        [
            f"edit {element} {edit}",
            f"Edit object={element}",
            f"{element}.{edit}",
            f"select {element}",
            f"set object={element}",
            f"set class={kind} element={name}",
            f"set type={kind}\nselect {name}",
            f"? {element}.basefreq",
            f"dump {element}",
            f"enable {element}",
            f'batchedit "{kind}.{rng.choice(PATTERNS)}" {edit}',
            f"new load.new{number} like={name} bus1=b" if kind == "load" else f"edit {element} like={name}",
        ][: 12 if kind == "load" else 11]
    )
    between = rng.choices(others, k=rng.choice([0, 1, 1, 2]))
    more = rng.choice(["", "~ ", "more ", "M "]) + rng.choice(EDITS[kind])
    return [first, *between, *[more] * (rng.random() < 0.5)]


def write_script(path, seed):
    rng = random.Random(seed)
    lines = [line for number in range(rng.randint(2, 5)) for line in random_lines(rng, number)]
    path.write_text(FEEDER + "\n".join(lines) + "\n")


def solved(context):
    """The voltages with the controls at rest, or None if they find no rest."""
    try:
        context.Text.Commands(["set tolerance=1e-10 maxiterations=300", "solve"])
    except DSSException:
        return None
    return np.array(context.ActiveCircuit.AllBusVmagPu)


@pytest.fixture(scope="module")
def opendss():
    DSS.AllowChangeDir = False
    context = DSS.NewContext()
    context.AllowEditor = context.AllowForms = False
    return context


def run_directly(opendss, path):
    try:
        opendss.Text.Command = f'compile "{path}"'
    except DSSException:  # as for a property that the active element does not have
        return None
    return solved(opendss)


def test_random_scripts_give_the_voltages_of_opendss(tmp_path, opendss):
    path, compared = tmp_path / "random.dss", 0
    for seed in range(150):
        write_script(path, seed)
        if (theirs := run_directly(opendss, path)) is None:
            continue
        try:
            commands = [each.text for each in read_script(path).commands]
        except InputError as error:
            assert "after a command for 'load.missing'" in str(error), path.read_text()
            continue
        engine = Engine()
        engine.run(*commands)
        assert solved(engine.context) == pytest.approx(theirs, abs=1e-8), path.read_text()
        assert checked_commands(commands, "stored") == commands
        compared += 1
    assert compared > 90


@pytest.mark.parametrize("seed", [1, 2])
def test_a_grown_circuit_is_frozen_where_opendss_leaves_it(tmp_path, opendss, seed):
    write_script(path := tmp_path / "random.dss", seed)
    path.write_text(path.read_text() + "enable load.*\nload.n1.growth=fast\nset year=7 loadmult=0.8\n")
    theirs, circuit = run_directly(opendss, path), read_circuit_file(path)
    assert circuit.summary()["loss_mw"] == pytest.approx(opendss.ActiveCircuit.Losses[0] / 1e6, rel=1e-6)
    engine = Engine()
    engine.run(*(each.text for each in circuit.script.commands), "set controlmode=off", *circuit.surveyed["freeze"])
    assert engine.circuit.Solution.Year == 0
    assert solved(engine.context) == pytest.approx(theirs, abs=1e-8)
