"""From the user's files to a study's model and history."""

import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from grids import messy_net, readings_kw
from imports import ROOT
from voltvar.commands.main import main
from voltvar.config import Params
from voltvar.readers.histories.quarters import resample
from voltvar.runtime.runlog import Recording
from voltvar.simulation.setting import Setting
from voltvar.study import Study
from voltvar.workflow.prepare import prepare


@pytest.fixture(scope="module")
def grid_text():
    return pp.to_json(messy_net())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, grid_text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my grid.json").write_text(grid_text)


def init(*options, **histories):
    for name, table in histories.items():
        table.to_csv(f"{name}.csv")
    main(["init", "study", "--grid", "my grid.json", *(f"--history={name}.csv" for name in histories), *options])


def demand(root):
    """Net demand in kW and kVAr: a row a step, and a column a bus."""
    prepare(study := Study.open(root / "study"), Recording())
    setting = Setting.load(study)
    steps = np.arange(len(setting.history.profiles))
    times, buses = setting.history.profiles.index, setting.feeder.net.bus.index
    return [pd.DataFrame(1e3 * power, times, buses) for power in setting.demand.at(steps)]


def refusal(capsys, run, *arguments, **options):
    with pytest.raises(SystemExit) as stop:
        run(*arguments, **options)
    assert stop.value.code == 2
    return capsys.readouterr().err


def test_without_options_it_makes_the_benchmark(tmp_path):
    main(["init", "study"])
    assert Study.open(tmp_path / "study").params == Params()
    assert (tmp_path / "study/params.yaml").read_bytes() == (ROOT / "params.yaml").read_bytes()


@pytest.mark.parametrize("name", ["params.yaml", "dvc.yaml", "stages/report.py"])
def test_it_overwrites_nothing(tmp_path, capsys, name):
    (own := tmp_path / "study" / name).parent.mkdir(parents=True)
    own.write_text("mine")
    assert "overwrites nothing" in refusal(capsys, main, ["init", "study"])
    assert own.read_text() == "mine" and [path for path in (tmp_path / "study").rglob("*") if path.is_file()] == [own]


def test_series_find_their_elements_by_name(tmp_path):
    loads, plants = readings_kw(["mill", "Farm", "load 8", "Bus 61"]), readings_kw(["Solar east", "Solar_west"], seed=1)
    init(load=loads, pv=plants)
    (tmp_path / "load.csv").unlink()  # the study has its own copies
    p_kw, q_kvar = demand(tmp_path)
    mill, farm, town, port = loads.to_numpy().T
    np.testing.assert_allclose(p_kw[[12, 55, 61]].T, [mill + farm, town - plants.sum(axis=1), port], atol=1e-3)
    np.testing.assert_allclose(q_kvar[12], 0.4 * mill + 0.32 * farm, atol=1e-3)
    assert not p_kw[[3, 70, 71]].any(axis=None) and p_kw[41].min() < -100


def test_series_without_a_name_become_shapes_and_the_table_can_be_changed(tmp_path):
    init(meter=(table := readings_kw(["Feeder head"])))
    total = table.to_numpy().ravel()
    np.testing.assert_allclose(demand(tmp_path)[0][61], 1400 * total / total.max(), rtol=1e-5)
    text = (params := tmp_path / "study/params.yaml").read_text()
    params.write_text(text.replace("loads: rest, mode: shape", "loads: [Mill, 11], mode: power"))
    np.testing.assert_allclose(demand(tmp_path)[0][61], total * 1.75 / 2.75, rtol=1e-5)


def test_gaps_are_filled_or_left_out_and_reported(tmp_path, capsys):
    table = readings_kw(["Port"])
    table.iloc[200:203] = table.iloc[500:520] = np.nan
    init(load=table)
    for text in (capsys.readouterr().out, " ".join((tmp_path / "study/params.yaml").read_text().split())):
        assert "3 missing quarter-hours are filled" in text and "2023-05-06" in text
    port_kw = demand(tmp_path)[0][61]
    assert len(port_kw) == 19 * 96 and 6 not in port_kw.index.day
    np.testing.assert_allclose(port_kw[199:204], np.linspace(*table.iloc[[199, 203], 0], 5), rtol=1e-5)
    history = Study.open(tmp_path / "study").params.history
    assert (history.pretrain_days, history.validation_days, history.test_days) == (13, 2, 2)


def test_too_short_a_history_is_refused_and_leaves_nothing(tmp_path, capsys):
    assert "13 whole days" in refusal(capsys, init, load=readings_kw(["Port"], days=13))
    assert not (tmp_path / "study").exists()


def test_limits_that_cannot_be_held_are_named_before_training(capsys):
    init("--device", "Bus 3,-0.1,0.1", load=10 * readings_kw(["Town"]))
    assert "Warning: no set point holds the voltage limits" in capsys.readouterr().out


@pytest.mark.parametrize("minutes", [1, 4, 5, 10, 15, 20, 30, 45, 60])
def test_resampling_keeps_the_energy(minutes):
    power_mw = np.random.default_rng(minutes).uniform(-1, 3, 1440 // minutes)
    by_minute = np.repeat(power_mw, minutes)
    np.testing.assert_allclose(resample(power_mw, minutes, 0, 96), by_minute.reshape(96, 15).mean(axis=1), atol=1e-6)


def test_a_plant_of_ones_own_is_scored_by_its_readings(study):
    from helpers import changed, documented_code
    from voltvar.workflow.evaluate import evaluate
    from voltvar.workflow.evaluate_baselines import evaluate_baselines
    from voltvar.workflow.finetune import finetune
    from voltvar.workflow.prepare_true_grid import prepare_true_grid
    from voltvar.workflow.report import report

    def baselines(study):
        prepare_true_grid(study, Recording())
        evaluate_baselines(study, Recording())
        return pd.read_parquet(study.baselines).groupby("method")[["loss_mw", "violation_pu"]].mean()

    expected = baselines(changed(study, true_grid={"bias": 1.1, "spread": 0.0}))
    shutil.rmtree(study.reports / "alsac_local")
    study.true_inputs.mkdir()
    (study.true_inputs / "rig.py").write_text(documented_code("inputs.md")[0], encoding="utf-8")
    study = changed(study, true_grid={"plant": "rig.py:Rig"}, finetune={"days": 1})
    np.testing.assert_allclose(baselines(study), expected, rtol=2e-3, atol=1e-6)
    finetune(study, Recording(), "alsac")
    evaluate(study, Recording())
    report(study, Recording(), {})
    results = pd.read_csv(study.results).set_index("method")
    assert results.gap_percent["alsac"] < results.gap_percent["none"] and not results.failed_steps.any()
