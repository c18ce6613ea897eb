"""A study's parameters, and where its files are."""

from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path
from typing import Self

from voltvar.config import Params
from voltvar.config.feeder_names import GRID_SUFFIXES, check_name
from voltvar.config.params_file import load_params
from voltvar.errors import InputError


@dataclass(frozen=True)
class LearnerFiles:
    pretrained: Path
    promoted: Path
    finetuned: Path
    champion: Path
    promotion: Path
    pretrain_curves: Path
    finetune_curves: Path
    finetune_summary: Path
    pretrain_resume: Path
    finetune_resume: Path
    online: Path
    test_steps: Path  # of a user's own method, whose controller cannot be stored

    def learning_day(self, day: int) -> Path:
        return self.online / "learning" / f"day-{day:03d}.parquet"

    def validation_day(self, checkpoint: str, day: int) -> Path:
        """Under the checkpoint that had the plant."""
        return self.online / "validation" / checkpoint / f"day-{day:03d}.parquet"

    def validation_days(self) -> list[Path]:
        return sorted(self.online.glob("validation/*/day-*.parquet"))

    def learning_days(self) -> list[Path]:
        """In their order. The first is named even if it is missing, for its reader to say so."""
        later = takewhile(Path.exists, map(self.learning_day, count(2)))
        return [self.learning_day(1), *later]


class _Place:
    """A path in a study."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern

    def __get__(self, study: "Study", owner: type) -> Path:
        return study.root / self._pattern.format(feeder=study.params.feeder)


@dataclass(frozen=True)
class Study:
    """A folder with `params.yaml`. `docs/formats.md` describes the files."""

    root: Path
    params: Params

    @classmethod
    def open(cls, folder: Path) -> Self:
        """The study that `folder` lies in."""
        for root in (folder, *folder.resolve().parents):
            if (root / "params.yaml").exists():
                return cls(root, load_params(root / "params.yaml"))
        raise InputError(f"There is no params.yaml in {folder.resolve()} or above. Go to a study's folder.")

    @classmethod
    def around(cls, folder: Path) -> Self | None:
        """That study, if there is one and it can be read."""
        try:
            return cls.open(folder)
        except InputError:
            return None

    inputs, true_inputs, reports = _Place("inputs"), _Place("true_grid"), _Place("reports")
    datasets, noted_objective = _Place("datasets/{feeder}"), _Place("datasets/objective.txt")
    approximate, true = _Place("datasets/{feeder}/approximate.json"), _Place("datasets/{feeder}/true.json")
    whole = _Place("datasets/{feeder}/whole.json")  # of a circuit whose approximate model is reduced
    history, transitions = _Place("datasets/{feeder}/history.parquet"), _Place("datasets/{feeder}/transitions.parquet")
    calibration, logged = _Place("datasets/{feeder}/calibration.safetensors"), _Place("datasets/{feeder}/log.parquet")
    settings = _Place("datasets/{feeder}/tuned_settings.json")
    findings = _Place("reports/calibration.json")
    baselines, steps = _Place("reports/baselines.parquet"), _Place("reports/steps.parquet")
    results, learning, metrics = (
        _Place("reports/results.csv"),
        _Place("reports/learning.csv"),
        _Place("reports/metrics.json"),
    )

    def grid_file(self) -> Path | None:
        """The file that `feeder` names, or `None` for a grid that is known by its name."""
        histories = {entry.file for entry in (*self.params.history.files, *self.params.log.files)}
        paths = [self.inputs / f"{self.params.feeder}{suffix}" for suffix in GRID_SUFFIXES]
        found = [path for path in paths if path.is_file() and path.name not in histories]
        if len(found) > 1:
            raise InputError(f"{found[0]} and {found[1].name} are both the feeder. Rename one.")
        if not found:
            check_name(self.params.feeder)
        return found[0] if found else None

    def input_files(self) -> list[Path]:
        tables = (self.inputs / entry.file for entry in (*self.params.history.files, *self.params.log.files))
        return [*_with_its_folder(self.grid_file()), *tables]

    def log_files(self) -> dict[str, Path]:
        return {entry.file: self.inputs / entry.file for entry in self.params.log.files}

    def find_log(self, path: Path) -> Path:
        """One of the study's own goes by its name too."""
        return path if path.exists() else self.log_files().get(str(path), path)

    def true_grid_files(self) -> list[Path]:
        """The second grid file, or all that lies beside a plant's."""
        if self.params.true_grid.file:
            return _with_its_folder(self.true_inputs / self.params.true_grid.file)
        paths = self.true_inputs.rglob("*") if self.params.true_grid.plant else ()
        return sorted(path for path in paths if path.is_file() and "__pycache__" not in path.parts)

    def learner(self, name: str) -> LearnerFiles:
        models, reports = self.root / "models" / self.params.feeder / name, self.reports / name
        return LearnerFiles(
            pretrained=models / "pretrained.safetensors",
            promoted=models / "promoted.safetensors",
            finetuned=models / "finetuned.safetensors",
            champion=models / "champion.safetensors",
            promotion=models / "promotion.json",
            pretrain_curves=reports / "pretrain.csv",
            finetune_curves=reports / "finetune.csv",
            finetune_summary=reports / "finetune.json",
            pretrain_resume=models / "pretrain-resume.safetensors",
            finetune_resume=models / "finetune-resume.safetensors",
            online=self.datasets / "online" / name,
            test_steps=models / "test-steps.parquet",
        )

    def own_method(self, name: str) -> Path:
        return self.root / "methods" / f"{name}.py"

    def choose_learner(self, name: str | None) -> str:
        """The learner that `--learner` names, or else the study's first."""
        if name is not None and name not in self.params.learners:
            raise InputError(
                f"--learner is {name!r}, but `learners` in params.yaml has {', '.join(self.params.learners)}."
            )
        return name or self.params.learners[0]

    def require_plant(self, work: str) -> None:
        if not self.params.true_grid.enabled:
            raise InputError(
                f"params.yaml: `true_grid.enabled` is false, and {work} needs a plant. Use `voltvar advise`, or enable "
                "it and run `voltvar pipeline`."
            )

    def relative(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()


def _with_its_folder(path: Path | None) -> list[Path]:
    """The other files of a script lie in the folder of its name."""
    others = path.with_suffix("").rglob("*") if path and path.suffix == ".dss" else ()
    return [*filter(None, [path]), *sorted(filter(Path.is_file, others))]
