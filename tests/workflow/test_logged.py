"""From a known true grid's log to advice and an export, without a plant."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from ruamel.yaml import YAML

from helpers import SMALL, merged
from voltvar.commands.main import main
from voltvar.errors import InputError
from voltvar.estimation.log_faults import mended
from voltvar.evaluation.scada import logged_days
from voltvar.evaluation.scoring import Trace
from voltvar.grid.optimise.opf import best_schedule
from voltvar.runtime.runlog import Recording
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions, read_transitions
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.sweep.plan import plan_jobs
from voltvar.workflow import run_stage
from voltvar.workflow.calibrate import read_log
from voltvar.workflow.stages import stages_of

DAYS, SMALLER = 15, SMALL | {"history": {"pretrain_days": 40}, "dataset": {"passes": 1}}


def made(root, *options, stages=None):
    main(["init", str(root), *options])
    YAML().dump(merged(YAML(typ="safe").load(root / "params.yaml"), SMALLER), root / "params.yaml")
    study = Study.open(root)
    for name in stages or stages_of(study.params):
        (stage := stages_of(study.params)[name]).run(study, Recording(), stage.each and "alsac")
    return study


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    """The true grid, its log, and the log's steps."""
    root = tmp_path_factory.mktemp("known")
    study = made(root, "--scenario", "field", stages=["prepare", "prepare_true_grid"])
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        main(["log", "droop", "--days", str(DAYS), "--output", "scada.csv"])
    return TrueGrid.load(study, setting := Setting.load(study)), root / "scada.csv", logged_days(setting, DAYS).ravel()


@pytest.fixture(scope="module")
def logged(known, tmp_path_factory):
    return made(tmp_path_factory.mktemp("logged"), "--log", str(known[1]))


@pytest.fixture
def advise(logged, known, capsys, monkeypatch, tmp_path):
    def advise(change=lambda table: table):
        monkeypatch.chdir(logged.root)
        monkeypatch.setattr("voltvar.evaluation.advice._DRAWS", 12)
        change(pd.read_csv(known[1], index_col=0)).to_csv(path := tmp_path / "<b>log.csv")
        capsys.readouterr()
        main(["advise", str(path), "--json", "--output", str(tmp_path)])
        return json.loads(capsys.readouterr().out)

    return advise


@pytest.mark.parametrize(("stage", "method"), [("pretrain_ablation", "alsac_online"), ("train_paper", "sac_5")])
def test_a_method_that_needs_every_bus_metered_is_refused_by_a_logs_few_meters(logged, stage, method):
    params = logged.params.changed({"true_grid.enabled": True})
    with pytest.raises(InputError, match=rf"{method} learns from the measured loss.*has fewer"):
        stages_of(params)[stage].run(Study(logged.root, params), Recording(), method)


def test_the_columns_are_the_meters_and_there_is_no_true_grid(logged, known):
    assert Setting.load(logged).feeder.identity() == known[0].feeder.identity()
    stages = YAML(typ="safe").load(logged.root / "dvc.yaml")["stages"]
    assert list(stages) == ["prepare", "calibrate", "tuned_settings", "build_dataset", "pretrain", "promote"]
    assert not logged.true.exists()


def test_calibration_finds_the_sensitivities_within_its_doubt(logged, known):
    setting, findings = Setting.load_calibrated(logged), json.loads(logged.findings.read_text())
    idle, bus = np.zeros(33), setting.feeder.device_bus
    found, before, true = (
        np.diag(flow.linearise(idle, idle, bus)[1][bus]) for flow in (setting.twin, setting.model, known[0].power_flow)
    )
    assert np.abs(found / true - 1).mean() < min(2 * setting.doubt, 0.5 * np.abs(before / true - 1).mean())
    assert findings["voltage_error_after_pu"] < 0.7 * findings["voltage_error_before_pu"]
    assert "'inverter_21' never moved" in findings["unknown"][0]
    for line in findings["lines"]:
        at = int(line["line"].split()[1])
        ratio = known[0].feeder.net.line.r_ohm_per_km[at] / setting.feeder.net.line.r_ohm_per_km[at]
        assert 0.75 * line["r"][1] < ratio < 1.25 * line["r"][2]


def test_the_transitions_are_the_log_without_the_days_held_out(logged, known):
    table, stored = pd.read_csv(known[1], index_col=0, parse_dates=True), pd.read_parquet(logged.logged)
    moves = Transitions.join(list(read_transitions(logged.logged, known[0].feeder)))
    held = json.loads(logged.findings.read_text())["held_out_days"]
    assert len(moves) == 96 * (DAYS - len(held)) and not set(stored.time.dt.strftime("%Y-%m-%d")) & set(held)
    np.testing.assert_allclose(moves.action, table.loc[stored.time].iloc[:, -4:], atol=1e-6)
    factor = Setting.load_calibrated(logged).posterior.meter_factors(np.array([66 + 17]))  # which they are freed of
    assert factor == pytest.approx(1, abs=0.003)
    np.testing.assert_allclose(factor * moves.outcome[:, 66 + 17], table.loc[stored.time, "bus 17 V (p.u.)"], atol=1e-6)


def test_the_stated_saving_is_that_of_the_advised_set_points_on_the_true_grid(advise, known, tmp_path):
    found, (grid, _, steps) = advise(), known
    advised, before = np.hsplit(pd.read_csv(tmp_path / "setpoints.csv", index_col=0).to_numpy(), 2)
    true_mwh = (Trace.of(grid, steps, before).loss_mw - Trace.of(grid, steps, advised).loss_mw).sum() / 4
    low, high = found["saving_interval_mwh"]
    assert found["supported"] and found["saving_mwh"] == pytest.approx(true_mwh, rel=0.15)
    assert abs(found["saving_mwh"] - true_mwh) < high - low < true_mwh
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert 0 < float(re.search(r"<td>\d+</td><td>([\d.]+)", page)[1]) <= found["logged_hours_out_of_limits"] + 0.05
    assert "&lt;b&gt;log.csv" in page and page.count("<img") == 4


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda table: table[:50], "less than a day"),
        (lambda table: table[:200].drop(columns="substation Q (Mvar)"), "lacks the substation's P or Q"),
        (lambda table: table[:200].drop(columns="svc_32 Q (Mvar)"), "what 'svc_32' did.*out of `grid.devices`"),
        (lambda table: table[:200].assign(**{"bus 11 V (p.u.)": table["bus 11 V (p.u.)"] + 0.05}), "times further"),
    ],
)
def test_no_saving_is_stated_that_the_log_cannot_support(advise, change, reason):
    found = advise(change)
    assert re.search(reason, found["refusal"]) and (found["saving_mwh"], found["supported"]) == (None, False)


def test_no_saving_is_promised_over_set_points_that_are_as_good(advise, known):
    grid, _, steps = known
    best = best_schedule((now := grid.conditions(steps[:300])), grid.power_flow, 1e-4)
    values = now.values(grid.power_flow, best)[:, [*grid.feeder.meters.position, *range(99, 103)]]
    found = advise(lambda table: pd.DataFrame(values, table.index[:300], table.columns))
    assert not found["supported"] and found["answer"][0].startswith("No saving can be promised")


@pytest.mark.parametrize(
    ("columns", "spoil", "named"),
    [
        ([], None, None),
        ([0], np.negative, "sign of 'substation P (MW)' is"),
        ([9], np.negative, "sign of 'inverter_17 Q (Mvar)' is"),
        ([4, 5], np.fliplr, "'bus 17 V (p.u.)', 'bus 21 V (p.u.)' are swapped"),
        ([4], lambda values: np.roll(values, 4, axis=0), "clock of 'bus 17 V (p.u.)' is an hour ahead"),
    ],
)
def test_faults_are_named_and_mended(logged, columns, spoil, named):
    setting = Setting.load(logged)
    clean = read_log(setting, logged.log_files(), logged.params.log)
    table = clean.table.copy()
    if spoil:
        table[:, columns] = spoil(table[:, columns])
    found = mended(setting, spoiled := replace(clean, table=table))
    assert [named in note for note in found.notes] == [True] * bool(named)
    assert np.isclose(found.table, clean.table).mean(axis=0).min() > 0.98
    assert not named or not mended(setting, replace(spoiled, keep=clean.names)).notes


def test_a_whole_log_that_is_an_hour_late_is_named(logged):
    setting = Setting.load(logged)
    clean = read_log(setting, logged.log_files(), logged.params.log)
    (note,) = mended(setting, replace(clean, table=np.roll(clean.table, 4, axis=0))).notes
    assert "an hour ahead of the history's" in note and "shift_minutes: -60" in note


def test_the_export_is_the_promoted_checkpoint_and_says_what_it_rests_on(logged, monkeypatch, capsys):
    monkeypatch.chdir(logged.root)
    main(["export"])
    card = json.loads((logged.root / "exports/case33bw/alsac/controller.json").read_text())
    assert card["met"] == "log" and card["scores"] is None and card["origin"]["log"]["files"].keys() == {"scada.csv"}
    assert "rests on 12 days of your feeder's log" in capsys.readouterr().out
    with pytest.raises(InputError, match="needs a plant"):
        logged.require_plant("a sweep")


def test_a_plant_can_be_added_later_and_stage_two_starts_from_the_log(logged, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(root := shutil.copytree(logged.root, tmp_path / "study"))
    changes = {"true_grid": {"enabled": True}, "finetune": {"days": 1}, "history": {"validation_days": 20}}
    YAML().dump(merged(YAML(typ="safe").load(root / "params.yaml"), changes), root / "params.yaml")
    with pytest.raises(SystemExit):
        run_stage(root, "promote", "alsac")
    assert "voltvar pipeline" in capsys.readouterr().err
    main(["pipeline"])
    assert "stages/finetune.py" in (root / "dvc.yaml").read_text() and (root / "dvc.old1").exists()
    stages = stages_of((study := Study.open(root)).params)
    (job,) = plan_jobs(study.params, methods=["alsac"], root=root)
    assert any(needed.stage == "calibrate" for task in job.evaluation.inputs for needed in task.inputs)
    stages["prepare_true_grid"].run(study, Recording(), None), stages["finetune"].run(study, Recording(), "alsac")
    line_scale = json.loads(study.learner("alsac").finetune_summary.read_text())["line_scale"]
    assert np.corrcoef(np.ravel(line_scale), Setting.load_calibrated(study).calibrated.line_scale.ravel())[0, 1] > 0.5
