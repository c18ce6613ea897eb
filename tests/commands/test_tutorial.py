"""The tutorial's commands, on a small study, with `sample` and `init` run from a wheel."""

import json
import shutil
import subprocess
import sys
import zipfile
from collections import namedtuple

import pandas as pd
import pytest
from ruamel.yaml import YAML

from helpers import ENVIRONMENT, SMALL, documented_code, free_port, merged
from imports import ROOT, SOURCE
from voltvar.commands.main import main

Steps = namedtuple("Steps", "install sample inspect init advise settings control verify")
STEPS, SHOWN = Steps(*documented_code("tutorial.md", "sh")), documented_code("tutorial.md", "text")


def unpacked_wheel(folder):
    source = folder / "source"
    for name in ("pipeline", "stages", ".dvc", "inputs", "true_grid"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("cache", "tmp", "*.egg-info"))
    for path in filter(lambda path: path.is_file(), ROOT.iterdir()):
        shutil.copy(path, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('.')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
        files = [path for path in (SOURCE / "voltvar").rglob("*.*") if "__pycache__" not in path.parts]
        assert {path.relative_to(SOURCE).as_posix() for path in files} <= set(wheel.namelist())
    for path in SOURCE.rglob("*.nb[ic]"):  # compiled already
        (copy := folder / "site" / path.relative_to(SOURCE)).parent.mkdir(exist_ok=True)
        shutil.copy(path, copy)
    return folder / "site"


def shortened(commands, port):
    """The emulator runs faster, for fewer days, and on a free port."""
    shorter = {
        "--speed 900": "--speed 3600",
        "--period 1 ": "--period 0.25 ",
        "--decisions 30 ": "--decisions 3 ",
        "--decisions 5500": "--decisions 100",
        "voltvar emulate": f"voltvar emulate --port {port}",
    }
    for documented, replacement in shorter.items():
        commands = commands.replace(documented, replacement)
    return commands


def shorten_study(study):
    params = YAML(typ="safe").load(study / "params.yaml")
    smaller = {
        "history": {"pretrain_days": 8},
        "dataset": {"passes": 1},
        "agent": {"position_rounds": 6},
        "gate": {"max_budget_use": 100.0},
    }
    YAML().dump(merged(params, merged(SMALL, smaller)), study / "params.yaml")
    log = study / "inputs/scada.csv"
    pd.read_csv(log).head(6 * 96).to_csv(log, index=False)


def shell(commands, folder, status=0, **variables):
    """What the commands print, with single spaces."""
    script = f"trap 'kill $(jobs -p) 2> /dev/null || true' EXIT\n{commands}"
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=ENVIRONMENT | variables, capture_output=True, text=True
    )
    output = done.stdout + done.stderr
    assert done.returncode == status and "Traceback" not in output, output
    return " ".join(output.split())


def not_printed(shown, output):
    return [line for line in shown.splitlines() if " ".join(line.split()).strip("… ") not in output]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """After step 2."""
    folder = tmp_path_factory.mktemp("tutorial")
    installed = {"PYTHONPATH": str(unpacked_wheel(folder))}
    shell(STEPS.sample, folder, **installed)
    assert not not_printed(SHOWN[0], shell(STEPS.inspect, folder, status=2))
    assert not not_printed(SHOWN[1], shell(STEPS.init, folder, **installed))
    shorten_study(folder / "my-study")
    return folder / "my-study"


@pytest.fixture(scope="module")
def advice(study):
    shell(STEPS.advise, study)
    return json.loads((study / "reports/advice/scada/advice.json").read_text())


def test_the_sample_gets_a_recommendation_and_settings(study, advice):
    assert advice["recommended"] in ("retuned", "central") and advice["saving_interval_mwh"][0] > 0
    shell(STEPS.settings, study)
    settings = pd.read_csv(study / "exports/feeder/settings/settings.csv")
    assert settings.device.nunique() == 6


def test_it_goes_from_shadow_mode_to_a_trial_of_on_and_off_days(study, advice):
    output = shell(shortened(STEPS.control + STEPS.verify, free_port()), study)
    assert "It would set inverter Depot PV" in output and "Commissioning has passed" in output
    assert "In control." in output and "28 on and 28 off days" in output
    assert output.count(" 0 were commands out of range") == 2
    assert "The days are too few" in output


def test_the_export_runs_as_its_page_shows(study, advice, monkeypatch):
    monkeypatch.chdir(study)
    main(["export"])
    monkeypatch.chdir(study.parent)
    names = {}
    for code in documented_code("export.md"):
        exec(code, names)
    assert names["setpoint_mvar"].shape == names["position"].shape == (3,)
    assert names["predicted"]["position"][0].tolist() == names["position"].tolist()
    assert names["net"].trafo.tap_pos[0] < 4  # where the file has it


def test_the_sample_overwrites_nothing(study, capsys):
    with pytest.raises(SystemExit):
        main(["sample", str(study.parent)])
    assert "feeder.json exists" in capsys.readouterr().err
