"""The tutorial's commands, with `init` run from a wheel."""

import json
import re
import shutil
import subprocess
import sys
import zipfile

import pandas as pd
from ruamel.yaml import YAML

from helpers import ENVIRONMENT, SMALL, documented_code, merged
from imports import ROOT, SOURCE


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


def test_from_files_to_an_exported_controller(tmp_path, monkeypatch):
    def shell(commands, **variables):
        done = subprocess.run(["bash", "-ec", commands], env=ENVIRONMENT | variables, capture_output=True, text=True)
        assert "Traceback" not in done.stderr, done.stderr
        return done.returncode, " ".join((done.stdout + done.stderr).split())

    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    _install, *blocks = documented_code("tutorial.md", "sh")
    shown = iter(documented_code("tutorial.md", "text"))
    for commands in blocks:
        variables = {"PYTHONPATH": str(unpacked_wheel(tmp_path))} if "voltvar init" in commands else {}
        if "dvc repro" in commands:
            params = YAML(typ="safe").load(path := tmp_path / "my-study/params.yaml")
            YAML().dump(merged(params, SMALL | {"dataset": {"passes": 1}}), path)
            log = pd.read_csv(path := tmp_path / "my-study/inputs/scada.csv")
            log[log.time < "2016-03-13"].to_csv(path, index=False)
        status, output = shell(commands, **variables)
        assert status == (2 if "voltvar inspect" in commands else 0), output
        if re.search("voltvar in", commands):
            assert [line for line in next(shown).splitlines() if " ".join(line.split()).strip("… ") not in output] == []

    card = json.loads((tmp_path / "my-study/exports/feeder/alsac/controller.json").read_text())
    advice = json.loads((tmp_path / "my-study/reports/advice/scada/advice.json").read_text())
    assert card["met"] == "log" and advice["supported"]
    names = {}
    for code in documented_code("export.md"):
        exec(code, names)
    assert names["setpoint_mvar"].shape == (9,) and names["predicted"]["setpoint_mvar"].shape == (1, 9)
    net = names["net"]
    assert not net.sgen.q_mvar.any()  # the file has each plant at its full rating, where any Q would curtail
    net.sgen.p_mw /= 2
    names["run_timeseries"](net, time_steps=range(3, 5))
    assert net.sgen.q_mvar.abs().sum() > 0
