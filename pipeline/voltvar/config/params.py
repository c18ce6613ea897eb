"""The schema of `params.yaml`. `docs/parameters.md` explains each setting."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, GetPydanticSchema, model_validator

from voltvar.config.inputs import FileName, GridParams, HistoryParams, LogParams
from voltvar.config.methods import METHODS, ROWS, names_in
from voltvar.config.schema import Count, Layers, NotNegative, Positive, Section, Seed, Share

Solver = Literal["auto", "pandapower", "opendss"]
TrueGridKind = Literal["simulation", "second_file", "own_plant"]


class MeterParams(Section):
    voltage_noise: Share = 0.0
    power_noise: Share = 0.0
    lost_share: Share = 0.0
    voltage_bias: Share = 0.0
    power_bias: Share = 0.0
    voltage_step_pu: Annotated[float, Field(ge=0, le=0.05)] = 0.0


class StrayParams(Section):
    """How loads stray from the history, and how the source's voltage moves. Both noises are AR(1)."""

    load_spread: Share = 0.0
    reactive_spread: Share = 0.0
    load_noise: Annotated[float, Field(ge=0, le=0.3)] = 0.0
    load_correlation: Share = 0.9
    source_noise: Annotated[float, Field(ge=0, le=0.05)] = 0.0
    source_correlation: Share = 0.98

    @property
    def any(self) -> bool:
        return self.load_spread + self.reactive_spread + self.load_noise + self.source_noise > 0


def _plant_name(text: str) -> str:
    if not re.fullmatch(r"\w[\w .-]*:\w+", text):
        raise ValueError(f"{text!r} should be a file in true_grid/ or a module, and a class in it, as in rig.py:Rig")
    return text


class TrueGridParams(Section):
    enabled: bool = True
    seed: Seed = 0
    bias: Positive = 1.25
    spread: Share = 0.25
    solver: Solver = "auto"
    moves_on: bool = False
    meters: MeterParams = MeterParams()
    strays: StrayParams = StrayParams()
    file: FileName | None = None
    plant: Annotated[str, AfterValidator(_plant_name)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.plant and (self.file or self.meters != MeterParams() or self.strays.any):
            raise ValueError("a `plant` is the grid and its meters. Leave `file` null, and `meters` and `strays` at 0")
        return self

    @property
    def kind(self) -> TrueGridKind:
        return "own_plant" if self.plant else "second_file" if self.file else "simulation"


class UncertaintyParams(Section):
    min_bias: Positive = 0.7
    max_bias: Positive = 1.5
    spread: Share = 0.25
    voltage_noise: Share = 0.002
    power_noise: Share = 0.01
    voltage_bias: Share = 0.0
    shared_voltage_bias: Share = 0.0
    power_bias: Share = 0.0
    strays: StrayParams = StrayParams()

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._require_order("min_bias", "max_bias", strictly=False)


class DatasetParams(Section):
    seed: Seed = 0
    passes: Annotated[int, Field(ge=1, le=1000)] = 1
    min_noise: Positive = 0.02
    max_noise: Positive = 0.3

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._require_order("min_noise", "max_noise", strictly=False)


class AgentParams(Section):
    gamma: Share = 0.0
    batch_size: Annotated[int, Field(ge=2, le=65536)] = 256
    components: Count = 48
    critic: Literal["change", "convex", "mlp"] = "change"
    target_entropy_per_device: Annotated[float, Field(lt=0.69)] = -4.0
    initial_lambda: NotNegative = 1.0
    log_lambda_step: Annotated[float, Field(ge=0, le=1)] = 0.002
    augmented: bool = True
    position_rounds: Annotated[int, Field(ge=1, le=1000)] = 30
    critic_hidden_units: Layers = [64, 64]
    update_actor_interval: Count = 2
    lambda_step: Positive = 0.05


class LearnerParams(Section):
    actor_hidden_units: Layers = [64, 64]
    penalty_weight: Positive = 12.0
    budget_pu: NotNegative = 2.5e-5
    budget_without_safety_pu: NotNegative = 8e-6
    tolerance_pu: NotNegative = 1e-5


class LocalLearnerParams(LearnerParams):
    actor_hidden_units: Layers = [48, 48]
    budget_pu: NotNegative = 6e-6
    budget_without_safety_pu: NotNegative = 6e-6
    tolerance_pu: NotNegative = 1e-4
    zone_hops: Annotated[int, Field(ge=0)] = 0


class SafetyParams(Section):
    enabled: bool = True
    margin_pu: Annotated[float, Field(ge=0, le=0.05)] = 2e-6
    margin_stds: Annotated[float, Field(ge=0, le=10)] = 2.0


class PretrainParams(Section):
    updates: Annotated[int, Field(ge=0)] = 4500
    learning_rate: Positive = 6e-3


class GateParams(Section):
    max_gap_percent: float = 15.0
    max_violation_pu: NotNegative = 1e-3
    max_budget_use: Positive = 1.0


class PlantOnlyParams(Section):
    days: Annotated[int, Field(ge=2)] = 200
    updates_per_step: Count = 1
    learning_rate: Positive = 3e-3
    penalties: Annotated[list[Positive], Field(min_length=1, max_length=20)] = [1.0, 3.0, 10.0]


class FinetuneParams(Section):
    days: Count = 30
    updates_per_step: Annotated[int, Field(ge=0)] = 2
    learning_rate: Positive = 2e-3
    calibrate: bool = True
    rollback_loss_percent: NotNegative = 1.0
    plant_only: PlantOnlyParams = PlantOnlyParams()


class PaperParams(Section):
    days: Count = 200
    hidden_units: Layers = [256, 256]
    batch_size: Annotated[int, Field(ge=2, le=65536)] = 256
    gamma: Share = 0.995
    learning_rate: Positive = 5e-4
    multiplier_step: Positive = 1e-5
    components: Count = 32
    input_spread: Positive = 0.25
    sac_initial_alpha: Positive = 1e-3
    ddpg_noise: NotNegative = 0.1
    local_feeders: list[str] = ["case118zh"]


class EvaluateParams(Section):
    checked_steps: Count = 8


class PriceParams(Section):
    """In any one currency. Only the report and advice read them."""

    energy_per_mwh: Annotated[float, Field(ge=1e-6, le=1e12)] | None = None
    per_move: Annotated[float, Field(ge=0, le=1e12)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.per_move is not None and self.energy_per_mwh is None:
            raise ValueError("moves are weighed against energy, so `per_move` needs `energy_per_mwh`. Give that too")
        return self


def _without_repeats(names: Any) -> Any:
    if isinstance(names, list) and any(names.count(name) > 1 for name in names):
        raise ValueError("each name may stand once")
    return names


def _one_of(group: str) -> Any:
    return GetPydanticSchema(lambda _, handler: handler(Literal[names_in(group)]))


def _own_name(name: str) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name):
        raise ValueError(f"{name!r} should name a file in methods/ without its .py: small letters, digits and _")
    if name in ROWS:
        raise ValueError(f"{name!r} is one of voltvar's methods. Give yours another name")
    return name


class CompareParams(Section):
    paper: Annotated[list[Annotated[str, _one_of("paper")]], BeforeValidator(_without_repeats)] = []
    ablations: Annotated[list[Annotated[str, _one_of("ablations")]], BeforeValidator(_without_repeats)] = []
    own: Annotated[list[Annotated[str, AfterValidator(_own_name)]], BeforeValidator(_without_repeats)] = []


def _known_device(name: str) -> str:
    if not re.fullmatch(r"cpu|auto|cuda(:[0-9]+)?", name):
        raise ValueError(f"{name!r} should be cpu, auto, cuda or cuda:<number>")
    return name


def _feeder_name(name: str) -> str:
    if not re.fullmatch(r"\w([\w.-]{0,98}\w)?", name):  # it becomes part of paths and of the registry's queries
        raise ValueError(f"{name!r} should be a name of letters, digits, dots, dashes and underscores")
    return name


class Params(Section):
    """All of `params.yaml`. The defaults are the benchmark."""

    feeder: Annotated[str, AfterValidator(_feeder_name)] = "case33bw"
    objective: Literal["loss", "energy"] = "loss"
    seed: Seed = 0
    learners: Annotated[
        list[Annotated[str, _one_of("learners")]], Field(min_length=1), BeforeValidator(_without_repeats)
    ] = ["alsac"]
    compare: CompareParams = CompareParams()
    device: Annotated[str, AfterValidator(_known_device)] = "cpu"
    grid: GridParams = GridParams()
    history: HistoryParams = HistoryParams()
    log: LogParams = LogParams()
    true_grid: TrueGridParams = TrueGridParams()
    uncertainty: UncertaintyParams = UncertaintyParams()
    dataset: DatasetParams = DatasetParams()
    agent: AgentParams = AgentParams()
    alsac: LearnerParams = LearnerParams()
    alsac_local: LocalLearnerParams = LocalLearnerParams()
    safety: SafetyParams = SafetyParams()
    pretrain: PretrainParams = PretrainParams()
    gate: GateParams = GateParams()
    finetune: FinetuneParams = FinetuneParams()
    paper: PaperParams = PaperParams()
    evaluate: EvaluateParams = EvaluateParams()
    prices: PriceParams = PriceParams()

    @model_validator(mode="after")
    def _check(self) -> Self:
        history = self.history
        left = 366 - history.pretrain_days - history.validation_days - history.test_days
        if self.finetune.days > left and not history.files:
            raise ValueError(
                f"finetune.days is {self.finetune.days}, but the splits in `history` leave {max(left, 0)} of the "
                "year's 366 days for it. Lower one of them"
            )
        if self.compare.paper and self.paper.days > history.pretrain_days:
            raise ValueError(
                f"paper.days is {self.paper.days}, but those methods learn on the {history.pretrain_days} days of "
                "history.pretrain_days. Lower the one, or raise the other"
            )
        if not self.true_grid.enabled and self.compare != CompareParams():
            raise ValueError("the methods of `compare` need a plant. Take them out, or set true_grid.enabled to true")
        for name in self.trained if self.grid.meters else ():
            if refusal := METHODS[name].refusal_of_few_meters:
                raise ValueError(f"{refusal}. Take it out of `compare`, or set grid.meters to null")
        return self

    @property
    def trained(self) -> list[str]:
        """The methods of ours that this study trains."""
        return [*self.learners, *self.compare.ablations, *self.compare.paper]

    def ablated(self, learner: str) -> Self:
        """These parameters, as a method changes them."""
        return self.changed(METHODS[learner].changes)

    def pick(self, *names: str) -> dict[str, Any]:
        """Some top-level settings, as plain values."""
        return self.model_dump(include=set(names))

    def learner(self, name: str) -> LearnerParams:
        section: LearnerParams = getattr(self, METHODS[name].section)
        return section

    def budget_pu(self, learner: str) -> float:
        section = self.learner(learner)
        return section.budget_pu if self.safety.enabled else section.budget_without_safety_pu
