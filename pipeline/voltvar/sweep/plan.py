"""From a sweep's options to its jobs, and to the tasks that they share."""

import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, get_args

from voltvar._files import code_sha256
from voltvar.config import Learner, Params
from voltvar.errors import InputError
from voltvar.params_file import check_params, parse_yaml

BASELINES = ("none", "optimum", "opf_approximate", "opf_feedback", "droop")
_VARIANTS = ("_pretrained", "", "_actor_only", "_layer_only")
_LEARNER_OF = {f"{learner}{variant}": learner for learner in get_args(Learner) for variant in _VARIANTS}
_LEARNER_OF["opf_calibrated"] = "alsac"
_MAX_JOBS = 10_000
_PLANT = ("true_grid.solver", "true_grid.meters")
# The parameters of each stage, as in dvc.yaml. A sweep has no registry, so its `finetune` applies the gate.
STAGE_PARAMS = {
    "prepare": ("feeder", "grid", "history"),
    "prepare_true_grid": ("true_grid.seed", "true_grid.bias", "true_grid.spread"),
    "build_dataset": ("uncertainty.min_bias", "uncertainty.max_bias", "uncertainty.spread", "dataset"),
    "pretrain": ("seed", "device", "uncertainty", "agent", "${item}", "safety", "pretrain"),
    "finetune": ("seed", "device", *_PLANT, "uncertainty", "${item}", "safety", "finetune", "gate"),
    "evaluate_baselines": _PLANT,
    "evaluate": ("seed", "learners", *_PLANT, "evaluate"),
}


@dataclass(frozen=True, eq=False)
class Task:
    """One run of a stage. Tasks with the same `key` give the same outputs, so one serves for all."""

    stage: str
    params: Params
    inputs: tuple["Task", ...] = ()
    learner: str | None = None

    @cached_property
    def key(self) -> str:
        values = self.params.model_dump()
        names = [name.replace("${item}", self.learner or "") for name in STAGE_PARAMS[self.stage]]
        used = {name: reduce(lambda section, key: section[key], name.split("."), values) for name in names}
        text = json.dumps([self.learner, used, [task.key for task in self.inputs], code_sha256()], sort_keys=True)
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
        if name in ("feeder", "seed", "learners"):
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
) -> list[Job]:
    """What is not given comes from `base`. Every combination is checked before anything runs."""
    if unknown := [method for method in methods if method not in (*BASELINES, *_LEARNER_OF)]:
        raise InputError(f"--methods: there is no {unknown[0]!r}. Choose from {', '.join([*BASELINES, *_LEARNER_OF])}.")
    wanted = _unique(methods or [*BASELINES, *(name for name in _LEARNER_OF if _LEARNER_OF[name] in base.learners)])
    axes = {"feeder": _unique(feeders or [base.feeder])} | {k: _unique(v) for k, v in (settings or {}).items()}
    seeds = _unique(seeds or [base.seed])
    if reduce(lambda count, axis: count * len(axis), axes.values(), len(seeds)) > _MAX_JOBS:
        raise InputError(f"The sweep has more than {_MAX_JOBS:,} combinations. Split it into smaller ones.")

    jobs = []
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        swept = {name: value for name, value in values.items() if name != "feeder"}
        for learner in _unique([_LEARNER_OF.get(method) for method in wanted]):
            for seed in seeds if learner else seeds[:1]:  # no training seed changes a baseline
                params = _changed(base, values | {"seed": seed})
                rows = [method for method in wanted if _LEARNER_OF.get(method) == learner]
                rows = [method for method in rows if params.safety.enabled or not method.endswith("_only")]
                rows = [method for method in rows if params.finetune.calibrate or method != "opf_calibrated"]
                if rows:
                    jobs.append(Job(_evaluation(params, learner), tuple(rows), swept))
    if not jobs:
        raise InputError("--methods: these need `safety.enabled` or `finetune.calibrate`, which is off.")
    return jobs


def _evaluation(params: Params, learner: str | None) -> Task:
    params = params.model_copy(update={"learners": [learner] if learner else []})
    prepared = Task("prepare", params)
    grids = prepared, Task("prepare_true_grid", params, (prepared,))
    inputs: tuple[Task, ...] = (*grids, Task("evaluate_baselines", params, grids))
    if learner:
        pretrained = Task("pretrain", params, (prepared, Task("build_dataset", params, (prepared,))), learner)
        inputs += (Task("finetune", params, (*grids, pretrained), learner),)
    return Task("evaluate", params, inputs)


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
