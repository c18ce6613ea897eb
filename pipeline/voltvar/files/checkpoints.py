"""The checkpoint file and what it says of itself. Reading it needs neither torch nor pandapower."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from voltvar.config.params import GateParams, TrueGridKind
from voltvar.files.stored import reading
from voltvar.files.tensors import read_tensors, write_tensors
from voltvar.runtime.types import Array

_FORMAT, _VERSION = "voltvar.checkpoint", 3
LearnedOn = TrueGridKind | Literal["emulator"]


@dataclass(frozen=True)
class Description:
    """Where a checkpoint comes from, and how it scored."""

    stage: Literal["pretrain", "finetune", "train_paper"]
    learner: str
    seed: int
    feeder: dict[str, Any]  # `Feeder.identity`
    dataset_sha256: str
    parent_sha256: str | None  # the checkpoint that fine-tuning started from
    validation: dict[str, float]
    true_grid: LearnedOn | None = None  # what it learned on after stage one, if it says
    log: dict[str, Any] | None = None  # what stage one had of one, as in `calibration.json`

    def gate_failures(self, gate: GateParams) -> list[str]:
        """Why a pretrained checkpoint does not pass. A score that is NaN fails."""
        limits = {
            "gap_percent": ("gate.max_gap_percent", gate.max_gap_percent),
            "excess_violation_pu": ("gate.max_violation_pu", gate.max_violation_pu),
            "failed_steps": ("the limit", 0),
        }
        for score in ("moves_budget_use", "time_budget_use"):  # which only a feeder with that budget has
            if score in self.validation:
                limits[score] = "gate.max_budget_use", gate.max_budget_use
        return [
            f"its validation {score} is {self.validation[score]:.3g}, and {name} is {limit:g}"
            for score, (name, limit) in limits.items()
            if not self.validation[score] <= limit
        ]


def write_checkpoint(path: Path, description: Description, state: dict[str, Any], arrays: dict[str, Array]) -> None:
    header = {"format": _FORMAT, "format_version": _VERSION, "description": asdict(description), "state": state}
    write_tensors(path, header, arrays)


def read_checkpoint(path: Path) -> tuple[Description, dict[str, Any], dict[str, Array]]:
    with reading(path, "checkpoint"):
        header, arrays = read_tensors(path, _FORMAT, _VERSION)
        return Description(**header["description"]), header["state"], arrays


def read_description(path: Path) -> Description:
    return read_checkpoint(path)[0]
