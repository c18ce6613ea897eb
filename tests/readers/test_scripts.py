"""A `.dss` file is a program, and reading one must run nothing of it."""

import random
import re

import pytest

from circuits import FILES, as_one_script, in_opendss, write_circuit
from voltvar.errors import InputError
from voltvar.opendss.engine import Engine
from voltvar.opendss.script import checked_commands, read_script
from voltvar.opendss.syntax import command, fields
from voltvar.readers.circuits.source import read_circuit_file

VERBS = r"new|edit|batchedit|set|solve|clear|calcvoltagebases|makebuslist|setkvbase|enable|disable|open|close"
HARMFUL = r"(?i)(file|dll|usermodel|shaftmodel|debugtrace|datapath|editor)\s*=|dblsave|sngsave"


def assert_harmless(commands):
    for text in commands:
        assert re.fullmatch(rf"({VERBS})( .*)?", text) and not re.search(HARMFUL, text), text
        assert not any("=" in value or value.startswith("@") for _, value in fields(text))


def test_a_script_as_windows_users_keep_it_gives_the_engines_own_loss(tmp_path):
    master = write_circuit(tmp_path)
    master.write_bytes(master.read_text().replace("\n", "\r\n").encode("utf-16"))
    summary, theirs = read_circuit_file(master).summary(), in_opendss(as_one_script())
    assert summary["loss_mw"] == pytest.approx(theirs.Losses[0] / 1e6, rel=1e-8) and summary["buses"] == theirs.NumBuses
    assert (
        all(str(tmp_path / name) in " ".join(summary["notes"]) for name in FILES) and "'show'" in summary["notes"][-1]
    )


def test_nothing_is_run_or_written_whatever_the_spelling(tmp_path, monkeypatch):
    lines = """
        DOScmd touch made; dos touch made; "doscmd" touch made; [DoS] touch made; export voltages made; expo v; sh v;
        save circuit dir=made; sa; dump; fileedit made; alignfile day.csv; distribute file=made; cvrtloadshapes; plot;
        set editor=touch; set ed=touch; set recorder=yes log=yes tracecontrol=yes querylog=yes demandinterval=yes;
        solve mode=harmonics; solve mode=autoadd; set mode=yearly demand=true; set datapath=../shared; reset;
        regcontrol.a.debugtrace=yes; edit generator.chp deb=y; batchedit regcontrol..* debugt=true; ~ debugtrace=y;
        new loadshape.s npts=1 mult=[1] action=dblsave; ~ act=s; new monitor.m line.l1 1 action=save; solve
    """
    master = write_circuit(tmp_path, lines.replace(";", "\n"))
    monkeypatch.chdir(tmp_path)
    before, circuit = sorted(tmp_path.rglob("*")), read_circuit_file(master)
    assert_harmless(commands := [each.text for each in circuit.script.commands])
    Engine().run(*commands)
    assert sorted(tmp_path.rglob("*")) == before and "doscmd (4)" in circuit.notes[-1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("edit generator.chp UserModel=evil.so", "would load a library"),
        ("generator.chp.userm=evil.so", "would load a library"),
        ("edit generator.chp kva=1 MVA=1 xd=1 xdp=1 xdpp=1 h=1 d=1 evil.so", "would load a library"),
        ("batchedit generator..* shaftm=evil.so", "would load a library"),
        ("new storage.s bus1=b2 DynaD=evil.so", "would load a library"),
        ("edit capcontrol.c u=evil.so", "would load a library"),
        ("redirect {secret}.dss", "no relative path"),
        (r"compile C:\\feeders\\a.dss", "no relative path"),
        ("redirect ../secret.key", "only files ending in"),
        ("redirect link.dss", "only files ending in"),
        ("redirect MASTER.dss", "leads back to itself"),
        ("red missing.dss", "is not there"),
        ("new loadshape.s mult=(f={secret}.csv)", "no relative path"),
        ("new loadshape.s csv=../secret.key", "only files ending in"),
        ("edit transformer.sub kvs=(file=../secret.txt)", "has text among them"),
        ("edit transformer.sub buses=(x=1)", "has a `=` in it"),
        ("edit load.town kw=@lastfile", "has no value"),
        ("edit load.town wattage=5", "has no property 'wattage'"),
        ("new gicline.g bus1=b2", "cannot model"),
        ("reduce", "does not run reduce"),
        ("new line.bad bus1=b2 bus2=b9 linecode=missing", "OpenDSS cannot take this"),
    ],
)
def test_what_cannot_be_passed_on_is_refused_by_file_and_line(tmp_path, line, message):
    master = write_circuit(tmp_path, line.replace("{secret}", str(tmp_path / "secret")))
    for name in ("secret.key", "secret.txt"):
        (tmp_path / name).write_text("hunter2")
    (master.parent / "link.dss").symlink_to(tmp_path / "secret.key")
    with pytest.raises(
        InputError, match=rf"Master.dss, line {len(master.read_text().splitlines())}: .*{message}"
    ) as error:
        read_circuit_file(master)
    assert "hunter2" not in str(error.value)


def test_a_stored_circuit_passes_the_guard_again():
    assert checked_commands(["new circuit.a", "doscmd touch made"], "stored") == ["new circuit.a"]
    with pytest.raises(InputError, match="names no file"):
        checked_commands(["redirect other.dss"], "stored")


def test_words_are_split_as_the_engine_splits_them():
    rng, parser = random.Random(0), Engine().context.Parser
    for _ in range(3000):
        line = "".join(rng.choices(["a", "b1", ".", " ", " ", "=", ",", "!", "//", "/", *"\"'()[]{}", "\t"], k=9))
        for text in (
            line,
            command("x", fields(line))
            if all(re.fullmatch(r"\w*", name) and "}" not in value for name, value in fields(line))
            else "",
        ):
            parser.CmdString, theirs = text, []
            while (name := parser.NextParam, value := parser.StrValue)[1]:
                theirs.append((name, value))
            assert list(fields(text)) == theirs, text


def test_no_mangled_script_crashes_the_reader_or_passes_the_guard(tmp_path):
    rng, master, passed = random.Random(0), write_circuit(tmp_path), 0
    lines = FILES["feeder/Master.dss"].splitlines()
    pieces = [
        *"=\"'()[]{}~!@,.\\/ \t\0é\n",
        "//",
        "/*",
        "file=",
        " usermodel=a ",
        "\ndoscmd ",
        " debugtrace=y ",
        "9" * 30,
    ]
    for _ in range(400):
        mangled = list(lines)
        for row in rng.sample(range(len(lines)), 2):
            at = rng.randrange(len(lines[row]) + 1)
            mangled[row] = lines[row][:at] + rng.choice(pieces) + lines[row][at + rng.choice([0, 0, 1, 5]) :]
        master.write_text("\n".join(mangled), encoding="utf-8")
        try:
            commands = [each.text for each in read_script(master).commands]
        except InputError as error:
            assert str(tmp_path) in str(error)
        else:
            assert_harmless(commands)
            assert checked_commands(commands, "stored") == commands
            passed += 1
    assert 50 < passed < 350
