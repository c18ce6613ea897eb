"""What import-linter's contracts in pyproject.toml cannot say."""

import re
import shutil
import subprocess
import sys

import grimp
import pytest
from ruamel.yaml import YAML

from helpers import ENVIRONMENT
from imports import ROOT
from voltvar.runtime.imports import PACKAGE, used_files
from voltvar.workflow.pipeline_files import pipeline_files
from voltvar.workflow.stages import STAGES


def parts_matching(pattern):
    found = (path for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text(encoding="utf-8")))
    return {path.relative_to(PACKAGE).parts[0] for path in found}


def test_the_pipeline_is_written_from_the_table():
    files = pipeline_files(with_code=True)
    assert {name: (ROOT / name).read_text(encoding="utf-8") for name in files} == files, "Run `make pipeline`."
    assert {f"stages/{path.name}" for path in ROOT.glob("stages/[a-z]*.py")} == files.keys() - {"dvc.yaml"}


def test_a_stage_depends_on_the_code_that_it_imports_and_training_not_on_the_report():
    graph, stages = grimp.build_graph("voltvar", cache_dir=None), YAML(typ="safe").load(ROOT / "dvc.yaml")["stages"]
    for name, stage in STAGES.items():
        module = f"voltvar.workflow.{stage.work}"
        deps = [dep.removesuffix(".py").replace("/", ".") for dep in stages[name].get("do", stages[name])["deps"]]
        for used in graph.find_upstream_modules(module) - {"voltvar", "voltvar.errors"} | {module}:
            assert used == "voltvar.runtime.released" or any(f"pipeline.{used}.".startswith(f"{dep}.") for dep in deps)
        assert ("pipeline.voltvar.report" in deps) == (name == "report")


def test_nets_and_the_order_of_readings_stay_in_their_homes():
    assert parts_matching(r"\.net\b") == {"grid", "readers"}
    assert parts_matching(r"\b[23] \* [\w.]*n_buses|// 3\b|, 3, axis=|reshape\(3, -1\)") == set()


@pytest.mark.parametrize("name", ["grid", "history", "simulation", "control"])
def test_deciding_needs_no_torch(name):
    sources = (path.read_text(encoding="utf-8") for path in used_files(PACKAGE / name / "__init__.py"))
    assert not re.search(r"(import|from) (torch|d3rlpy)", "".join(sources))


@pytest.mark.parametrize("name", ["build_dataset", "pretrain"])
def test_stage_one_has_no_way_to_the_true_grid(name):
    assert "true" not in str(STAGES[name])
    for path in set(used_files(PACKAGE / "workflow" / f"{name}.py")) - {PACKAGE / "study.py"}:
        assert path.parent.name == "config" or not re.search(r"\.true(?!div)", path.read_text("utf-8")), path


def test_compiled_code_is_rebuilt_when_what_it_calls_changes(tmp_path):
    package = tmp_path / "voltvar"
    shutil.copytree(PACKAGE / "runtime", package / "runtime")
    (package / "__init__.py").touch()
    head = "from voltvar.runtime.compiled import compiled\n"
    (package / "outer.py").write_text(f"{head}from voltvar.inner import inner\n@compiled\ndef outer(): return inner()")
    script = "from voltvar.outer import outer; print(outer(), len(outer.stats.cache_hits))"

    def answer(value):
        (package / "inner.py").write_text(f"{head}@compiled\ndef inner(): return {value}")
        command = [sys.executable, "-B", "-c", script]
        return subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True).stdout.split()

    assert [answer(1), answer(1), answer(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
