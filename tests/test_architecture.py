import pytest
from ruamel.yaml import YAML

from imports import ROOT, SOURCE, closure, imported_files, imported_names

PACKAGE = SOURCE / "voltvar"
LAYERS = {"grid": 1, "history": 1, "simulation": 2, "control": 3, "training": 4, "evaluation": 4, "tracking": 4}
LAYERS |= {
    "grid_files": 2,
    "history_files": 2,
    "export": 4,
    "workflow": 5,
    "commands": 6,
    "sweep": 6,
    "cli.py": 7,
    "__main__.py": 8,
}
# What carries a stage's work about without being able to change its outputs.
PLUMBING = {"__init__.py", "_process.py", "_types.py", "errors.py", "runlog.py", "params_file.py"}
STAGES = YAML(typ="safe").load(ROOT / "dvc.yaml")["stages"]


def part(path):
    return path.relative_to(PACKAGE).parts[0]


def libraries(paths):
    return {name.split(".")[0] for path in paths for name in imported_names(path)}


def test_imports_point_one_way():
    wrong = [
        (path, other)
        for path in PACKAGE.rglob("*.py")
        for other in imported_files(path)
        if part(other) != part(path) and LAYERS.get(part(other), -1) >= LAYERS.get(part(path), 0)
    ]
    assert wrong == []


def test_heavy_libraries_stay_in_their_place():
    assert {part(path) for path in PACKAGE.rglob("*.py") if "mlflow" in libraries([path])} == {"tracking"}
    for name in ("grid", "history", "simulation", "control"):
        assert not libraries(closure(PACKAGE / name / "__init__.py")) & {"torch", "d3rlpy"}


@pytest.mark.parametrize("name", ["build_dataset", "pretrain"])
def test_stage_one_has_no_way_to_the_true_grid(name):
    assert "true" not in str(STAGES[name]).replace("True", "")
    for path in closure(ROOT / "stages" / f"{name}.py") - {PACKAGE / "config.py", PACKAGE / "study.py"}:
        assert ".true" not in path.read_text(encoding="utf-8"), path


@pytest.mark.parametrize("name", sorted(STAGES.keys() - {"promote"}))
def test_a_stage_declares_the_code_that_it_uses(name):
    stage = STAGES[name].get("do", STAGES[name])
    work = PACKAGE / "workflow" / f"{name.removesuffix('_ablation')}.py"
    declared = [ROOT / path for path in stage["deps"] if path.startswith("pipeline/")]
    used = closure(work) | {work}
    assert [path for path in used if path.name not in PLUMBING and not any(map(path.is_relative_to, declared))] == []
    assert [path for path in declared if not any(file.is_relative_to(path) for file in used)] == []
