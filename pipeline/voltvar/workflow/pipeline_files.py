"""`dvc.yaml` and the scripts in `stages/`, from the table of stages. `make pipeline` writes the checkout's."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from voltvar.config import Params
from voltvar.runtime.imports import PACKAGE, used_files
from voltvar.workflow.stages import NOTE_OBJECTIVE, Stage, stages_of

_LEGEND = "# `&name` names a path, and `*name` stands for it."
_SCRIPT = '"""{summary}."""\n\nfrom _launch import run\n\nrun("{work}")\n'
_PLOTS = """
plots:
  - Loss against violation:
      {template: scatter, x: {reports/results.csv: gap_percent}, y: {reports/results.csv: violation_pu}}
  - reports/results.png
  - Pretraining: {x: update, y: {"reports/${learners[0]}/pretrain.csv": validation_gap_percent}}
  - Fine-tuning: {x: day, y: {"reports/${learners[0]}/finetune.csv": loss_mw}}
"""


def pipeline_files(with_code: bool, params: Params | None = None) -> dict[str, str]:
    """The texts by their paths. `with_code`, a stage also depends on the checkout's packages that it imports."""
    lines = [f"{_LEGEND} After upgrading voltvar, run `dvc repro --force`."]
    prepare = (stages := stages_of(params or Params()))["prepare"]
    if with_code:
        listed = tuple(name for name in prepare.params if name != "objective")
        stages["prepare"] = replace(prepare, params=listed, deps=prepare.deps + NOTE_OBJECTIVE.outs)
        stages = {NOTE_OBJECTIVE.work: NOTE_OBJECTIVE} | stages
    code = {name: _packages(stage) if with_code and stage != NOTE_OBJECTIVE else [] for name, stage in stages.items()}
    if with_code:
        lines = [f"{_LEGEND} `make pipeline` writes this from workflow/stages.py."]
        paths = sorted({name for names in code.values() for name in names if "/" not in name})
        lines += ["vars:", _listed("  - code", (f"&{Path(name).stem} pipeline/voltvar/{name}" for name in paths)), ""]
    lines.append("stages:")
    for name, stage in stages.items():
        own = [f"pipeline/voltvar/{each}" if "/" in each else f"*{Path(each).stem}" for each in code[name]]
        lines += ["", f"  {name}: # {stage.summary}"]
        lines += [f"    foreach: ${{{stage.each}}}", "    do:"] if stage.each else []
        lines += _body(stage, own, " " * (6 if stage.each else 4))
    scripts = {f"stages/{stage.work}.py": _SCRIPT.format_map(vars(stage)) for stage in reversed(stages.values())}
    plots = [line for line in _PLOTS.split("\n") if "evaluate" in stages or not re.search("Loss|results|Fine", line)]
    return scripts | {"dvc.yaml": "\n".join([*lines, *plots])}


def _body(stage: Stage, code: list[str], indent: str) -> Iterator[str]:
    outs = [_path(path, made=True) for path in stage.outs if path.name != "metrics.json"]
    yield f"{indent}cmd: python stages/{stage.work}.py" + " ${item}" * bool(stage.each)
    yield _listed(f"{indent}params", map(_quoted, stage.params or ["params.yaml: null"]))
    yield from [_listed(f"{indent}deps", map(_path, stage.deps), code)] * bool(stage.deps)
    yield _listed(f"{indent}outs", [*outs, *(f"{_path(path)}: {{persist: true}}" for path in stage.kept)])
    yield from (f"{indent}metrics: [{_path(path)}]" for path in stage.outs if path.name == "metrics.json")
    yield from [f"{indent}always_changed: true"] * (stage.registry == "promote")


def _packages(stage: Stage) -> list[str]:
    """Of `workflow` the files, and of the rest whole packages."""
    paths = (path.relative_to(PACKAGE) for path in used_files(PACKAGE / "workflow" / f"{stage.work}.py"))
    names = {path.as_posix() if path.parts[0] == "workflow" else path.parts[0] for path in paths}
    return sorted(names - {"__init__.py", "errors.py"}, key=lambda name: ("/" in name, name))


def _path(path: Path, made: bool = False) -> str:
    """The files that many stages read have a name."""
    text = _quoted(path.as_posix())
    if path.parts[0] != "datasets" or not path.suffix:
        return text
    return f"&{path.stem}_file {text}" if made else f"*{path.stem}_file"


def _quoted(text: str) -> str:
    return f'"{text}"' if "$" in text else text


def _listed(key: str, entries: Iterable[str], code: Sequence[str] = ()) -> str:
    """The code starts a line of its own."""
    first, second = (", ".join(entry.replace(" ", "~") for entry in part) for part in (entries, code))
    indent = " " * (len(key) - len(key.lstrip(" -")) + 2)
    parts = [f"{key}: [{first},", f"{indent}{second}]"] if code else [f"{key}: [{first}]"]
    return "\n".join(textwrap.fill(part, 120, subsequent_indent=indent) for part in parts).replace("~", " ")


if __name__ == "__main__":
    for name, text in pipeline_files(with_code=True).items():
        Path(name).write_text(text, encoding="utf-8")
