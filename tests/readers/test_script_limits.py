"""A small script cannot make the reader, or the engine, take time or memory without bound."""

import tracemalloc
from pathlib import Path

import pytest
from dss import DSS

from voltvar.errors import InputError
from voltvar.opendss import limits, sources, survey
from voltvar.opendss.engine import Engine
from voltvar.opendss.script import read_script
from voltvar.readers.circuits.source import read_circuit_file

INPUTS = Path(__file__).parents[1] / "inputs"
MEGABYTE = "var @a=" + "1" * 1000 + "\nvar @b=(" + "@a " * 1000 + ")\n"


def script_with(folder, more):
    (path := folder / "master.dss").write_text("new circuit.a\nnew load.a bus1=sourcebus\n" + more)
    return path


@pytest.fixture
def peak_megabytes():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()


def test_nested_variables_are_refused_before_they_are_written_out(peak_megabytes):
    with pytest.raises(InputError, match="line 13: its variables make a value of over 5,000,000 characters"):
        read_script(INPUTS / "nested_variables.dss")
    assert peak_megabytes() < 50


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("var @a=(@a 1 +)", "leads back to itself"),
        (MEGABYTE + "edit load.a " + "kw=@b " * 5000, "its values come to over 5,000,000 characters"),
        (MEGABYTE + "edit load.a kw=@b\n" * 5000, "limited to 100,000,000 characters"),
        (MEGABYTE + "".join(f"var @v{number}=@b\n" for number in range(5000)), "limited to 100,000,000 characters"),
        ("edit load.a kw=" + "1" * 5_000_000, "a line is limited to 5,000,000 characters"),
    ],
    ids=["circular", "many values", "many lines", "many variables", "long line"],
)
def test_text_that_grows_without_bound_is_refused(tmp_path, lines, message):
    with pytest.raises(InputError, match=rf"master.dss, line \d+: .*{message}"):
        read_script(script_with(tmp_path, lines))


def test_redirects_that_multiply_are_refused(tmp_path):
    for level in range(9):
        (tmp_path / f"{level}.dss").write_text(f"redirect {level + 1}.dss\n" * 10)
    (tmp_path / "9.dss").write_text("! " + "x" * 10_000)
    with pytest.raises(InputError, match="limited to 5,000,000 bytes in scripts that it has read before"):
        read_script(script_with(tmp_path, "redirect 0.dss"))


def test_a_ragged_data_file_costs_a_cell_a_row(tmp_path, peak_megabytes):
    (tmp_path / "ragged.csv").write_text(",".join(["1", *["9"] * 6999]) + "\n" + "1\n" * 6999 + "4\n")
    script = read_script(script_with(tmp_path, "new loadshape.s npts=7001 mult=(file=ragged.csv)"))
    assert script.commands[-1].text == "new loadshape.s npts=1 mult=4.0"
    assert peak_megabytes() < 10


def test_a_data_file_of_too_many_rows_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_VALUES", 100)
    (tmp_path / "long.csv").write_text("1\n" * 101)
    with pytest.raises(InputError, match=r"line 3: 'long\.csv' has more than 100 rows"):
        read_script(script_with(tmp_path, "new loadshape.s mult=(file=long.csv)"))


def test_reading_ends_at_its_deadline(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SECONDS", -1)
    with pytest.raises(InputError, match="reading the script has taken"):
        read_script(script_with(tmp_path, ""))


def test_a_pattern_that_backtracks_for_ever_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "MAX_PATTERN_SECONDS", 0.2)
    lines = f'new load.{"a" * 60} bus1=sourcebus\nbatchedit "load.(a+)+[bc]" kw=1'
    with pytest.raises(InputError, match=r"line 4: .*its pattern takes over"):
        read_circuit_file(script_with(tmp_path, lines))


def test_engines_that_are_dropped_give_their_contexts_to_new_ones(monkeypatch):
    made, new_context = [], type(DSS).NewContext
    monkeypatch.setattr(type(DSS), "NewContext", lambda self: made.append(1) or new_context(self))
    kept = Engine()
    kept.run("new circuit.kept")
    for _ in range(30):
        engine = Engine()  # made before the last one is dropped, as after a divergence
        engine.run("new circuit.a")
        assert (engine.circuit.Solution.Frequency, engine.circuit.NumCktElements) == (60, 1)
        engine.run("set defaultbasefrequency=50", "new load.a bus1=sourcebus")
    assert len(made) <= 3
    assert kept.circuit.Name == "kept"
