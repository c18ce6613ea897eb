"""A log is changed only on its own evidence, and its real faults are still found."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from imports import ROOT
from sound_logs import only, sound_log, with_few_meters
from voltvar.commands.main import main
from voltvar.estimation.log_faults import mended

INPUTS = ROOT / "tests" / "inputs"
METERS = {
    "all": ("",),
    "ends": ("substation", "bus 11", "bus 29", "inverter_17 Q", "inverter_21 Q", "inverter_24 Q", "svc_32 Q"),
    "one plant": ("substation P", "substation Q", "bus 17", "inverter_17"),
}


@pytest.fixture(scope="module")
def field(setting):
    return with_few_meters(setting)


def notes_on(path, capsys):
    main(["inspect", str(path), "--grid", str(INPUTS / "feeder.json"), "--json"])
    return [note for note in json.loads(capsys.readouterr().out)["notes"] if note.startswith("Warning")]


@pytest.mark.parametrize("name", ["false_clock.csv", "compressed.csv"])
def test_a_sound_log_that_differs_from_the_history_gets_no_warning(name, capsys):
    assert notes_on(INPUTS / name, capsys) == []


# On the model and the history alone, each of these looks like a swap or a wrong clock.
@pytest.mark.parametrize(
    ("seed", "meters"), [(1, "all"), (2, "all"), (16, "all"), (11, "ends"), (26, "ends"), (23, "one plant")]
)
def test_another_season_shape_and_open_point_change_nothing(field, seed, meters):
    log = only(sound_log(field, seed, droop=seed % 2), METERS[meters])
    found = mended(field, log)
    np.testing.assert_array_equal(found.table, log.table)
    assert not any("the clock of" in note or "the sign of" in note for note in found.notes)


@pytest.mark.parametrize(
    ("names", "spoil", "named"),
    [
        (("substation P", "substation Q"), np.negative, "It is turned"),
        (("inverter_17 P",), np.negative, "It is turned"),
        (("bus 17", "bus 21"), np.fliplr, "are swapped back"),
        (("substation",), lambda values: np.roll(values, -4, axis=0), "is an hour behind the others'"),
        (("inverter_17 P",), lambda values: np.roll(values, 8, axis=0), "is 2 hours ahead of the others'"),
    ],
)
def test_a_fault_is_mended_in_a_log_that_differs_from_the_history(field, names, spoil, named):
    clean = sound_log(field, 6, days=6, topology=False, droop=False)
    table, columns = clean.table.copy(), [name.startswith(names) for name in clean.names]
    table[:, columns] = spoil(table[:, columns])
    found = mended(field, replace(clean, table=table))
    assert named in found.notes[0] and np.isclose(found.table, clean.table).mean(axis=0).min() > 0.98


def test_a_swap_that_another_open_point_could_explain_is_named_and_left(field):
    log = sound_log(field, 6, days=6, topology=False, droop=False)
    ends = [log.names.index(f"bus {bus} V (p.u.)") for bus in (11, 29)]
    log.table[:, ends] = log.table[:, ends[::-1]]
    found = mended(field, log)
    assert "'bus 11 V (p.u.)', 'bus 29 V (p.u.)' may be swapped" in found.notes[0]
    np.testing.assert_array_equal(found.table, log.table)


def test_the_clouds_at_the_substation_prove_a_plants_clock_wrong(tmp_path, capsys):
    table = pd.read_csv(INPUTS / "false_clock.csv", index_col=0)
    table["substation P (kW)"] = np.random.default_rng(0).normal(1000, 20, len(table)) - table["roof P (kW)"]
    table["roof P (kW)"] = np.roll(table["roof P (kW)"], 4)
    table.to_csv(tmp_path / "late.csv")
    (note,) = notes_on(tmp_path / "late.csv", capsys)
    assert "the clock of 'roof P (kW)' is an hour ahead" in note
