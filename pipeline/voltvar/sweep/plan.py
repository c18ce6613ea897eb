"""From a sweep's options to its jobs, and to the tasks that they share."""

import copy
import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from pathlib import Path
from typing import Any

from voltvar.config import Params
from voltvar.config.feeder_names import IEEE_FEEDERS
from voltvar.config.methods import METHODS, ROWS, Method
from voltvar.config.params_file import check_params, parse_yaml
from voltvar.config.scenarios import circuit_settings, effort_settings, scenario_settings
from voltvar.errors import InputError
from voltvar.files.stored import code_sha256
from voltvar.study import Study
from voltvar.workflow.stages import ITEM, stages_of

_MAX_JOBS = 10_000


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
        used = {
            name: _setting(self.params, name.replace(ITEM, self.learner or ""))
            for name in stages_of(self.params)[self.stage].params
        }
        inputs = [task.key for task in self.inputs] + [_digest(file) for file in self.files.values()]
        text = json.dumps([self.learner, used, inputs, code_sha256()], sort_keys=True)
        return f"{self.stage}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"

    @property
    def name(self) -> str:
        return stages_of(self.params)[self.stage].run_name(self.learner)


def _setting(params: Params, dotted: str) -> Any:
    return reduce(lambda section, key: section[key], dotted.split("."), params.pick(dotted.partition(".")[0]))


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
        if name.split(".")[0] in ("feeder", "seed", "learners", "compare", "scenario"):
            raise InputError(f"--set {text}: use --feeders, --seeds, --scenarios or --methods for this.")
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
    scenarios: Sequence[str] = (),
) -> list[Job]:
    """What is not given comes from `base`. Every combination is checked before anything runs.

    `sources` has the code of the user's own methods. `method@feeder,feeder` limits a method to some feeders.
    The grids and histories are read from the study at `root`. `field+switched` is one of `scenarios`.
    """
    sources, feeders = sources or {}, _unique(feeders or [base.feeder])
    training = {row: {"baseline": None, "calibrated": "alsac"}.get(each.group, each.name) for row, each in ROWS.items()}
    training |= {name: name for name in sources}
    chosen = [None, *base.trained, *base.compare.own]
    wanted = [text.partition("@")[::2] for text in methods or [row for row in training if training[row] in chosen]]
    for method, only in wanted:
        if method not in training:
            raise InputError(f"--methods: there is no {method!r}. Choose from {', '.join(training)}.")
        if only and not set(only.split(",")) <= set(feeders):
            raise InputError(f"--methods {method}@{only}: the sweep's feeders are {', '.join(feeders)}.")
    axes = {"feeder": feeders} | ({"scenario": _unique(scenarios)} if scenarios else {})
    axes |= {name: _unique(values) for name, values in (settings or {}).items()}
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
                params = _only(base, _preset(base, values) | {"seed": seed}, trained)
                rows = [method for method in here if training[method] == trained]
                if params.learners and not params.safety.enabled:
                    rows = [method for method in rows if not method.endswith("_only")]
                if params.learners and not params.finetune.calibrate:
                    rows = [
                        method for method in rows if ROWS[method].group != "calibrated" or method == "tuned_settings"
                    ]
                rows = [
                    method for method in rows if method not in ROWS or _has_its_means(ROWS[method], Study(root, params))
                ]
                if rows:
                    study = Study(root, params)
                    paths = study.input_files() + study.true_grid_files()
                    given = {study.relative(path): content(path) for path in paths}
                    given |= {study.relative(study.own_method(name)): sources[name] for name in params.compare.own}
                    jobs.append(Job(_evaluation(params, given), tuple(rows), swept))
    if not jobs:
        raise InputError(
            "--methods: these need `safety.enabled`, `finetune.calibrate`, `grid.meters`, or taps or banks."
        )
    return jobs


def _preset(base: Params, values: Mapping[str, Any]) -> dict[str, Any]:
    """With the settings that `voltvar init` would write for that scenario, and for another of the IEEE feeders."""
    feeder, names = values["feeder"], values["scenario"].split("+") if "scenario" in values else []
    own = (
        circuit_settings(feeder) | effort_settings(0, base) if feeder in IEEE_FEEDERS and feeder != base.feeder else {}
    )
    settings = copy.deepcopy(own | scenario_settings(names, feeder))
    return settings | {name: value for name, value in values.items() if name != "scenario"}


def _has_its_means(method: Method, study: Study) -> bool:
    params, path = study.params, study.grid_file()
    steppers = params.grid.taps or params.grid.banks
    if steppers and method.balanced_only and (path.suffix == ".dss" if path else params.feeder in IEEE_FEEDERS):
        return False
    keeps_a_margin = params.grid.meters or params.log.files or params.grid.share_out_of_limits
    return bool((keeps_a_margin or not method.careful) and (steppers or not method.switches))


def _only(base: Params, values: Mapping[str, Any], trained: str | None) -> Params:
    """The parameters of a job, which trains one method at most."""
    group = METHODS[trained].group if trained in METHODS else "own"
    params = _changed(base, {**values, "compare": {group: [trained]} if trained and group != "learners" else {}})
    return params.changed({"learners": [trained] if group == "learners" else []})


def _evaluation(params: Params, given: Mapping[str, bytes]) -> Task:
    """Each task's inputs are the earlier tasks, and the user's files, that have what its stage depends on."""
    made: list[tuple[Path, Task]] = []
    for name, stage in stages_of(params).items():
        if name == "tuned_settings" and not params.learners:  # they are scored beside a learner
            continue
        for item in _setting(params, stage.each) if stage.each else [None]:
            deps, outs = (
                [Path(str(path).replace(ITEM, item or "")) for path in paths]
                for paths in (stage.deps, stage.outs + stage.kept)
            )
            inputs = dict.fromkeys(task for path, task in made if any(map(path.is_relative_to, deps)))
            files = {path: content for path, content in given.items() if any(map(Path(path).is_relative_to, deps))}
            made += zip(outs, itertools.repeat(Task(name, params, tuple(inputs), item, files)))
    return next(task for _, task in made if task.stage == "evaluate")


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
