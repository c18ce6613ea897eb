"""The commands of the researcher's tutorial, on a small study."""

import re
import subprocess

import pandas as pd
from ruamel.yaml import YAML

from helpers import ENVIRONMENT, SMALL, documented_code, merged


def test_from_a_first_run_to_a_changed_loss(tmp_path):
    study = tmp_path / "bench"

    def shell(commands, folder=study):
        done = subprocess.run(["bash", "-ec", commands], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def pretrained_gap():
        return pd.read_csv(study / "reports/results.csv", index_col="method").gap_percent["alsac_pretrained"]

    _install, first_run, experiment, promotion, back_to_the_gate, changed_loss = documented_code("research.md", "sh")
    init, _cd, repro = first_run.splitlines()
    shell(init, tmp_path)
    params = YAML(typ="safe").load(study / "params.yaml")
    YAML().dump(merged(params, SMALL | {"finetune": {"days": 1}}), study / "params.yaml")
    shell(f"git commit --quiet --all --message Small && {repro}")
    first = pretrained_gap()

    assert "alsac.gap_percent" in shell(experiment) and pretrained_gap() != first
    assert re.search(r"version 1 is promoted", shell(promotion)) and pretrained_gap() == first

    (study / "stages/my_loss.py").write_text(documented_code("research.md")[0])
    assert "Running stage 'finetune@alsac'" in shell(back_to_the_gate + changed_loss) and pretrained_gap() != first
