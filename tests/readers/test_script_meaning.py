"""A script means to our reader what it means to OpenDSS, or is refused or warned of by file and line."""

import struct
from pathlib import Path

import pytest

from circuits import in_opendss
from voltvar.commands.draft import Draft
from voltvar.errors import InputError
from voltvar.opendss import keywords
from voltvar.opendss.engine import Engine, vocabulary
from voltvar.opendss.script import read_script
from voltvar.readers.circuits.source import read_circuit_file

INPUTS = Path(__file__).parents[1] / "inputs"
FEEDER = """new circuit.a basekv=12.47
new line.l1 sourcebus b r1=0.3 x1=0.6 length=4
new load.town bus1=b kv=12.47 kw=2000 kvar=900 vminpu=0.7
"""


def script_with(folder, more):
    (path := folder / "master.dss").write_text(FEEDER + more)
    return path


@pytest.mark.parametrize(
    ("name", "load_mw", "loss_mw"),
    [("growth", 2.32699, 0.0520014), ("set_object", 0.6, 0.0034404), ("batchedit_pattern", 0.11, 0.0001198)],
)
def test_a_script_gives_the_figures_of_opendss(name, load_mw, loss_mw):
    summary = read_circuit_file(INPUTS / f"{name}.dss").summary()
    assert summary["load_mw"] == pytest.approx(load_mw, abs=5e-6)
    assert summary["loss_mw"] == pytest.approx(loss_mw, abs=5e-8)


def test_every_command_and_option_of_the_engine_has_been_judged(tmp_path):
    commands, options, _ = vocabulary()
    refused = set()
    for line in [*commands, *(f"set {option}=1" for option in options)]:
        try:
            read_script(script_with(tmp_path, line))
        except InputError as error:
            if "Run the script in OpenDSS" in str(error):
                assert "master.dss, line 4: " in str(error)
                refused.add(line)
    assert refused == {
        *("allocateloads", "capacity", "estimate", "makeposseq", "obfuscate", "reconductor", "reduce", "remove"),
        *("rephase", "_samplecontrols", "_docontrolactions", "newactor", "clone", "abort"),
    }


def test_no_idle_option_changes_the_solution_of_opendss():
    values = {"circuit": "a", "bus": "b", "addtype": "capacitor", "random": "uniform", "loadshapeclass": "daily"}
    values |= dict.fromkeys(("ldcurve", "defaultdaily", "defaultyearly"), "default") | {"pricecurve": "p"}
    values |= {"reduceoption": "ends", "emergvminpu": 0.5}
    values |= dict.fromkeys(("neglectloady", "trapezoidal", "zonelock", "seasonrating", "keepload"), "yes")
    of_the_process = {"editor", "activeactor", "cpu", "parallel", "dssvisualizationtool", "registryupdate"}
    options = sorted(keywords.IDLE_OPTIONS - of_the_process)
    lines = ["new priceshape.p npts=1 price=[9]", *(f"set {name}={values.get(name, 3)}" for name in options)]
    assert in_opendss(FEEDER + "\n".join(lines)).Losses == pytest.approx(in_opendss(FEEDER).Losses, rel=1e-9)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("set wattage=5", "line 4: 'wattage' is no option"),
        ("set object=load.missing", "line 4: 'load.missing' is not defined"),
        ("load.missing.kw=5", "line 4: 'load.missing' is not defined"),
        ("edit load.missing kw=5\n~ kvar=5", "line 5: it is unclear which element"),
        ("save circuit\n~ kw=5", "line 5: it is unclear which element"),
        ("set allowduplicates=yes\nnew load.town\n~ kw=5", "line 6: it is unclear which element"),
        ("new energymeter.m line.l1 1 allocate", "line 4: voltvar does not run an energy meter's action"),
        ("new energymeter.m line.l1\n~ act=Reduce", "line 5: voltvar does not run an energy meter's action"),
    ],
)
def test_what_is_not_understood_is_refused(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        read_script(script_with(tmp_path, lines))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("solve mode=yearly", "line 4 asks for the mode 'yearly'"),
        ("next", "line 4 takes a step in time"),
        (r"set datapath=C:\feeders", "line 4 changes to an absolute folder"),
        ("edit circuit.a pu=1.05", "line 4 edits the circuit, which OpenDSS ignores"),
        ("new load.copy like=town bus1=b\n~ kw=5", "line 5 edits load.town"),
    ],
)
def test_what_may_surprise_the_user_is_warned_of(tmp_path, lines, message):
    (note,) = read_script(script_with(tmp_path, lines)).notes
    assert note.startswith("Warning: ") and message in note


@pytest.mark.parametrize(
    "lines",
    [
        "new loadshape.s npts=3 interval=1 csvfile=pairs.csv useactual=y\nload.town.yearly=s",
        "new loadshape.s npts=3 interval=0 csvfile=pairs.csv useactual=y\nload.town.yearly=s",
        "new loadshape.s npts=3 interval=1 pqcsvfile=pairs.csv useactual=y\nload.town.yearly=s",
        "new loadshape.s npts=3 interval=0 dblfile=pairs.dbl useactual=y\nload.town.yearly=s",
        "new loadshape.s npts=3 interval=1 mult=(dblfile=pairs.dbl) useactual=y\nload.town.yearly=s",
        "new growthshape.g npts=3 csvfile=growth.csv\nload.town.growth=g\nset year=4",
    ],
)
def test_a_data_file_is_read_as_opendss_reads_it(tmp_path, lines):
    (tmp_path / "pairs.csv").write_text("100,900\n200,700\n300,500\n")
    (tmp_path / "growth.csv").write_text("1,1.05\n2,1.02\n5,1.01\n")
    (tmp_path / "pairs.dbl").write_bytes(struct.pack("<6d", 1000, 900, 2000, 700, 3000, 500))
    path, engine = script_with(tmp_path, lines), Engine()
    engine.run(*(each.text for each in read_script(path).commands))
    assert engine.solve()
    assert engine.circuit.Losses == pytest.approx(in_opendss(f'redirect "{path}"').Losses, rel=1e-8)


@pytest.mark.parametrize("linked", ["data", "data/shape.csv"])
def test_a_symbolic_link_is_named_with_its_target(tmp_path, capsys, linked):
    target = tmp_path.resolve() / "private/data/shape.csv"
    target.parent.mkdir(parents=True)
    target.write_text("1\n")
    (link := tmp_path / "feeder" / linked).parent.mkdir(parents=True)
    link.symlink_to(tmp_path / "private" / linked)
    script_with(tmp_path / "feeder", "new loadshape.s npts=1 mult=(file=data/shape.csv)")
    (tmp_path / "shortcut").symlink_to(tmp_path / "feeder")  # the user's own way there, which needs no warning
    circuit = read_circuit_file(master := tmp_path / "shortcut/master.dss")
    (warning,) = [note for note in circuit.notes if note.startswith("Warning")]
    assert f"shape.csv leads by a symbolic link to {target}." in warning
    (draft := Draft()).keep(circuit, master, "true_grid/master.dss")
    assert warning in draft.notes
