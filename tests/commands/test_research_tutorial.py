"""The commands of the researcher's tutorial, on a small study."""

import subprocess

from ruamel.yaml import YAML

from helpers import ENVIRONMENT, SMALL, documented_code, merged
from voltvar.files.stored import sha256

SMALLER = {
    "history": {"pretrain_days": 6, "validation_days": 1, "test_days": 1},
    "finetune": {"days": 1},
}


def test_from_a_first_run_to_a_changed_loss(tmp_path):
    study = tmp_path / "bench"

    def shell(commands, folder=study):
        done = subprocess.run(["bash", "-ec", commands], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def checkpoint(name):
        return sha256(study / f"models/case33bw/alsac/{name}.safetensors")

    _install, first_run, experiment, promotion, back_to_the_gate, changed_loss = documented_code("research.md", "sh")
    init, _cd, repro = first_run.splitlines()
    shell(init, tmp_path)
    params = YAML(typ="safe").load(study / "params.yaml")
    YAML().dump(merged(params, merged(SMALL, SMALLER)), study / "params.yaml")
    shell(f"git commit --quiet --all --message Small && {repro}")
    first = checkpoint("promoted")

    assert "alsac.gap_percent" in shell(experiment) and checkpoint("promoted") != first

    # From here on, the stages after the one in question are left out.
    assert "version 1 is promoted" in shell(promotion.replace("dvc repro", "dvc repro promote"))
    assert checkpoint("promoted") == first

    (study / "stages/my_loss.py").write_text(documented_code("research.md")[0])
    shell(back_to_the_gate + changed_loss.replace("--downstream", "--single-item"))
    assert checkpoint("pretrained") != first
