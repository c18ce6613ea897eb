"""An export on the lowest onnxruntime that pyproject.toml allows, which `make test` installs beside the usual one."""

import os
import pickle
import re
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import onnxruntime
import pytest

from imports import ROOT
from voltvar.workflow.export import export

INSTALLED = Path(sys.prefix) / "lowest-onnxruntime"
_REPLAY = """
import pickle, sys, onnxruntime
answers = []
for model, steps in pickle.load(sys.stdin.buffer):
    session = onnxruntime.InferenceSession(model)
    answers += [output for inputs in steps for output in session.run(None, inputs)]
pickle.dump((onnxruntime.__version__, answers), sys.stdout.buffer)
"""


def check_export_on_the_lowest_onnxruntime(study, learner, folder):
    """With default options, it loads every model and gives today's answers at the steps that `export` checks."""
    if not INSTALLED.exists():
        pytest.skip(f"the lowest onnxruntime is not in {INSTALLED}: `make install-dev` puts it there")
    steps, expected = {}, {}

    class Recorded(onnxruntime.InferenceSession):
        def __init__(self, model, *options):
            super().__init__(model, *options)
            self.model, steps[model], expected[model] = model, [], []

        def run(self, names, inputs):
            outputs = super().run(names, inputs)
            steps[self.model].append({name: value.copy() for name, value in inputs.items()})
            expected[self.model] += [output.copy() for output in outputs]
            return outputs

    with patch("onnxruntime.InferenceSession", Recorded):
        export(study, learner, folder)
    only_loaded = {path.read_bytes(): [] for path in folder.glob("*.onnx")}
    given = pickle.dumps(list((only_loaded | steps).items()))
    environment = os.environ | {"PYTHONPATH": str(INSTALLED)}
    replay = subprocess.check_output([sys.executable, "-c", _REPLAY], input=given, env=environment)
    version, answers = pickle.loads(replay)
    (lowest,) = re.findall(r'"onnxruntime>=([\d.]+)', (ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    assert version == f"{lowest}.0"
    wanted = [output for model in only_loaded for output in expected.get(model, [])]
    np.testing.assert_allclose(np.concatenate(answers), np.concatenate(wanted), rtol=1e-6, atol=1e-6)
