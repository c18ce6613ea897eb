"""From a sweep's options to its jobs, and to the tasks that they share."""

import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from pathlib import Path
from typing import Any

from voltvar.config import Params
from voltvar.config.methods import ABLATIONS, LEARNERS, PAPER_METHODS, ROWS, section_of
from voltvar.config.params_file import check_params, parse_yaml
from voltvar.errors import InputError
from voltvar.files.stored import code_sha256
from voltvar.study import Study

_MAX_JOBS = 10_000
# The parameters of each stage, as in dvc.yaml. A sweep has no registry, so its `finetune` applies the gate.
STAGE_PARAMS = {
    "prepare": ("feeder", "grid", "history", "finetune.days"),
    "prepare_true_grid": ("grid", *(f"true_grid.{name}" for name in ("seed", "bias", "spread", "file", "plant"))),
    "build_dataset": ("uncertainty.min_bias", "uncertainty.max_bias", "uncertainty.spread", "dataset"),
    "pretrain": ("seed", "device", "uncertainty", "dataset", "agent", "${item}", "safety", "pretrain"),
    "finetune": ("seed", "device", "true_grid", "uncertainty", "${item}", "safety", "finetune", "gate"),
    "train_paper": ("seed", "device", "true_grid", "uncertainty", "paper"),
    "own_method": ("seed", "true_grid"),
    "evaluate_baselines": ("true_grid",),
    "evaluate": ("seed", "learners", "compare", "true_grid", "evaluate"),
}


@cache
def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True, eq=False)
class Task:
    """One run of a stage. Tasks with the same `key` give the same outputs, so one serves for all."""

    stage: str
    params: Params
    inputs: tuple["Task", ...] = ()
    learner: str | None = None
    files: dict[str, bytes] = field(default_factory=dict)  # the user's own, by path in the study

    @cached_property
    def key(self) -> str:
        values = self.params.model_dump()
        names = [name.replace("${item}", section_of(self.learner or "")) for name in STAGE_PARAMS[self.stage]]
        used = {name: reduce(lambda section, key: section[key], name.split("."), values) for name in names}
        inputs = [task.key for task in self.inputs] + [_digest(file) for file in self.files.values()]
        text = json.dumps([self.learner, used, inputs, code_sha256()], sort_keys=True)
        return f"{self.stage}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"

    @property
    def name(self) -> str:
        return f"{self.stage} {self.learner}" if self.learner else self.stage


@dataclass(frozen=True, eq=False)
class Job:
    """Rows of the results: the `methods` that one evaluation scores, at one choice of the swept `values`."""

    evaluation: Task
    methods: tuple[str, ...]
    values: dict[str, Any]


def parse_settings(texts: Sequence[str]) -> dict[str, list[Any]]:
    """`--set true_grid.bias=0.8,1.2` as a name and its values, which are YAML."""
    settings: dict[str, list[Any]] = {}
    for text in texts:
        name, _, listed = (part.strip() for part in text.partition("="))
        if name.split(".")[0] in ("feeder", "seed", "learners", "compare"):
            raise InputError(f"--set {text}: use --feeders, --seeds or --methods for this.")
        if not listed or name in settings:
            raise InputError(f"--set {text}: give each setting once, as in --set true_grid.bias=0.8,1.2.")
        settings[name] = json.loads(json.dumps(parse_yaml(f"[{listed}]", f"--set {name}"), default=str))
    return settings


def plan_jobs(
    base: Params,
    feeders: Sequence[str] = (),
    methods: Sequence[str] = (),
    seeds: Sequence[int] = (),
    settings: Mapping[str, Sequence[Any]] | None = None,
    sources: Mapping[str, bytes] | None = None,
    root: Path = Path(),
) -> list[Job]:
    """What is not given comes from `base`. Every combination is checked before anything runs.

    `sources` has the code of the user's own methods. `method@feeder,feeder` limits a method to some feeders.
    The grids and histories are read from the study at `root`.
    """
    sources, feeders = sources or {}, _unique(feeders or [base.feeder])
    training = ROWS | {name: name for name in sources}
    chosen = [None, *base.trained, *base.compare.own]
    wanted = [text.partition("@")[::2] for text in methods or [row for row in training if training[row] in chosen]]
    for method, only in wanted:
        if method not in training:
            raise InputError(f"--methods: there is no {method!r}. Choose from {', '.join(training)}.")
        if only and not set(only.split(",")) <= set(feeders):
            raise InputError(f"--methods {method}@{only}: the sweep's feeders are {', '.join(feeders)}.")
    axes = {"feeder": feeders} | {name: _unique(values) for name, values in (settings or {}).items()}
    seeds = _unique(seeds or [base.seed])
    if reduce(lambda count, axis: count * len(axis), axes.values(), len(seeds)) > _MAX_JOBS:
        raise InputError(f"The sweep has more than {_MAX_JOBS:,} combinations. Split it into smaller ones.")

    @cache
    def content(path: Path) -> bytes:
        if not path.is_file():
            raise InputError(f"{path} is missing, but the parameters name it. Put it there.")
        return path.read_bytes()

    jobs = []
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        swept = {name: value for name, value in values.items() if name != "feeder"}
        here = _unique([method for method, only in wanted if not only or values["feeder"] in only.split(",")])
        for trained in _unique([training[method] for method in here]):
            for seed in seeds if trained else seeds[:1]:  # no training seed changes a baseline
                params = _only(base, values | {"seed": seed}, trained)
                rows = [method for method in here if training[method] == trained]
                if trained in LEARNERS:
                    rows = [method for method in rows if params.safety.enabled or not method.endswith("_only")]
                    rows = [method for method in rows if params.finetune.calibrate or method != "opf_calibrated"]
                if rows:
                    study = Study(root, params)
                    given, true = (
                        {study.relative(path): content(path) for path in paths}
                        for paths in (study.input_files(), study.true_grid_files())
                    )
                    jobs.append(Job(_evaluation(params, trained, sources, given, true), tuple(rows), swept))
    if not jobs:
        raise InputError("--methods: these need `safety.enabled` or `finetune.calibrate`, which is off.")
    return jobs


def _only(base: Params, values: Mapping[str, Any], trained: str | None) -> Params:
    """The parameters of a job, which trains one method at most."""
    kind = "paper" if trained in PAPER_METHODS else "ablations" if trained in ABLATIONS else "own"
    params = _changed(base, {**values, "compare": {} if trained in (None, *LEARNERS) else {kind: [trained]}})
    return params.model_copy(update={"learners": [trained] if trained in LEARNERS else []})


def _evaluation(
    params: Params, trained: str | None, sources: Mapping[str, bytes], given: dict[str, bytes], true: dict[str, bytes]
) -> Task:
    prepared = Task("prepare", params, files=given)
    dataset = Task("build_dataset", params, (prepared,))
    grids = prepared, Task("prepare_true_grid", params, (prepared,), files=true)
    plant = true if params.true_grid.plant else {}
    inputs: tuple[Task, ...] = (*grids, Task("evaluate_baselines", params, grids, files=plant))
    if trained in PAPER_METHODS:
        inputs += (Task("train_paper", params, (*grids, dataset), trained, plant),)
    elif trained and trained in sources:
        inputs += (Task("own_method", params, grids, trained, plant | {f"methods/{trained}.py": sources[trained]}),)
    elif trained:
        pretrained = Task("pretrain", params, (prepared, dataset), trained)
        inputs += (pretrained, Task("finetune", params, (*grids, pretrained), trained, plant))
    return Task("evaluate", params, inputs, files=plant)


def _changed(base: Params, values: Mapping[str, Any]) -> Params:
    document = base.model_dump()
    for name, value in values.items():
        section, (*path, last) = document, name.split(".")
        for key in path:
            section = section.setdefault(key, {})
            if not isinstance(section, dict):
                raise InputError(f"--set {name}: `{key}` is a setting, with nothing below it.")
        section[last] = value
    return check_params(document, "the sweep's options")


def _unique(values: Sequence[Any]) -> list[Any]:
    return [value for position, value in enumerate(values) if value not in values[:position]]
