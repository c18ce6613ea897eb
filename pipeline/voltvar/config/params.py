"""The schema of `params.yaml`.

The docstrings of the sections and of their fields are Markdown for users: `make docs` writes `docs/parameters.md` from
them. Pydantic's `use_attribute_docstrings` stays off, since every stage would then parse this source at import.
"""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, GetPydanticSchema, model_validator

from voltvar.config.inputs import FileName, GridParams, HistoryParams, LogParams
from voltvar.config.methods import METHODS, ROWS, names_in
from voltvar.config.schema import Count, Layers, NotNegative, Positive, Section, Seed, Share

Solver = Literal["auto", "pandapower", "opendss"]
TrueGridKind = Literal["simulation", "second_file", "own_plant"]


class MeterParams(Section):
    """These errors affect only what controllers see. Scores always use the exact values. Noise and bias are relative
    standard deviations, so 0.002 is 0.2%.
    """

    voltage_noise: Share = 0.0
    """The random noise on each reading of a voltage."""
    power_noise: Share = 0.0
    """The random noise on each reading of active or reactive power."""
    lost_share: Share = 0.0
    """The share of the steps in which a random half of the readings is lost."""
    voltage_bias: Share = 0.0
    """The standard deviation of each voltage meter's systematic error, which is drawn once and then stays."""
    power_bias: Share = 0.0
    """The standard deviation of each power meter's systematic error, which is drawn once and then stays."""
    voltage_step_pu: Annotated[float, Field(ge=0, le=0.05)] = 0.0
    """The resolution to which voltage readings are rounded, in p.u. With 0, they are not rounded."""


class StrayParams(Section):
    """These parameters say how the loads deviate from the history, and the source from its set voltage. A spread gives
    each bus a factor that is drawn once and then stays. A noise gives a factor of 1 + e, where e is a first-order
    autoregressive process, AR(1), with a new value in each 15-minute step.
    """

    load_spread: Share = 0.0
    """Each bus's load is multiplied by a constant factor, drawn uniformly between 1 − `load_spread` and 1 +
    `load_spread`.
    """
    reactive_spread: Share = 0.0
    """Each bus's reactive load is multiplied by a further constant factor, drawn uniformly between 1 −
    `reactive_spread` and 1 + `reactive_spread`.
    """
    load_noise: Annotated[float, Field(ge=0, le=0.3)] = 0.0
    """The relative standard deviation of the noise on each bus's load."""
    load_correlation: Share = 0.9
    """The correlation of the loads' noise from one step to the next."""
    source_noise: Annotated[float, Field(ge=0, le=0.05)] = 0.0
    """The relative standard deviation of the noise on the substation's voltage."""
    source_correlation: Share = 0.98
    """The correlation of that voltage's noise from one step to the next."""

    @property
    def any(self) -> bool:
        return self.load_spread + self.reactive_spread + self.load_noise + self.source_noise > 0


def _plant_name(text: str) -> str:
    if not re.fullmatch(r"\w[\w .-]*:\w+", text):
        raise ValueError(f"{text!r} should be a file in true_grid/ or a module, and a class in it, as in rig.py:Rig")
    return text


class TrueGridParams(Section):
    """The true grid is the plant: stage two learns on it, and all methods are scored on it. Stage one never sees it. By
    default it is a copy of the model in which each line's r and x are multiplied by `bias` × U(1 − `spread`, 1 +
    `spread`), where U is a uniform random number. [A second grid file or a class of your own](inputs.md#the-true-grid)
    can take its place.
    """

    enabled: bool = True
    """Whether the study has a plant. Without one, it ends with the promoted checkpoint of stage one. After a change,
    run `voltvar pipeline`.
    """
    seed: Seed = 0
    """The random seed of the plant's impedances, its load deviations and its meters' errors."""
    bias: Positive = 1.25
    """The common factor on all line impedances. With 1.25, they are on average 25% higher than the model's."""
    spread: Share = 0.25
    """The most by which each line's own random factor differs from 1."""
    solver: Solver = "auto"
    """The power flow that runs the plant and the scoring. `auto` chooses voltvar's own solver where it can.
    `pandapower` or `opendss` uses the tool that the grid comes from, which is far slower, since a study of the default
    size needs well over 100,000 solves.
    """
    moves_on: bool = False
    """Whether load, PV and the source's voltage keep changing towards the next step's values while set points are
    held.
    """
    meters: MeterParams = MeterParams()
    """The errors of the plant's meters."""
    strays: StrayParams = StrayParams()
    """The plant's deviations from the history and from the source's set voltage."""
    file: FileName | None = None
    """A second grid file in `true_grid/`, which takes the place of the perturbed model."""
    plant: Annotated[str, AfterValidator(_plant_name)] | None = None
    """Your own plant, as a file in `true_grid/` or a module, and a class in it, such as `rig.py:Rig`. It brings its own
    grid and meters, so leave `file`, `meters` and `strays` at their defaults.
    """

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.plant and (self.file or self.meters != MeterParams() or self.strays.any):
            raise ValueError("a `plant` is the grid and its meters. Leave `file` null, and `meters` and `strays` at 0")
        return self

    @property
    def kind(self) -> TrueGridKind:
        return "own_plant" if self.plant else "second_file" if self.file else "simulation"


class UncertaintyParams(Section):
    """This section states what you believe about the model and the meters before you have measured. Stage one trains on
    models that are sampled from it, and calibration uses it as the prior. It is never derived from `true_grid`.

    The range from `min_bias` to `max_bias` also sets the safety layer's first margin. With both at 1 and a `spread` of
    0, stage one has a single model.
    """

    min_bias: Positive = 0.7
    """The lowest common factor by which all true line impedances may differ from the model's."""
    max_bias: Positive = 1.5
    """The highest common factor by which all true line impedances may differ from the model's."""
    spread: Share = 0.25
    """The most by which each line's own factor may differ from 1, as in `true_grid.spread`."""
    voltage_noise: Share = 0.002
    """The relative standard deviation of the voltage meters' noise, which the actor is trained to tolerate. A lower
    value gives a little less loss on exact readings, and much more on noisy ones.
    """
    power_noise: Share = 0.01
    """The relative standard deviation of the power meters' noise. It has the same trade-off as `voltage_noise`."""
    voltage_bias: Share = 0.0
    """The relative standard deviation of each voltage meter's systematic error. If it is above 0, calibration fits
    these errors.
    """
    shared_voltage_bias: Share = 0.0
    """The relative standard deviation of a further systematic error that all voltage meters have in common."""
    power_bias: Share = 0.0
    """The relative standard deviation of each power meter's systematic error. If it is above 0, calibration fits these
    errors.
    """
    strays: StrayParams = StrayParams()
    """The deviations that you expect of the loads and of the source's voltage."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._require_order("min_bias", "max_bias", strictly=False)


class DatasetParams(Section):
    """Stage one learns offline from this dataset. Each episode is one day, simulated on a sampled model under the set
    points of an optimal power flow (OPF) plus exploration noise. The size of the noise is drawn log-uniformly between
    `min_noise` and `max_noise`.
    """

    seed: Seed = 0
    """The random seed of the sampled models and the noise. Runs that differ only in their training seed share a
    dataset.
    """
    passes: Annotated[int, Field(ge=1, le=1000)] = 1
    """The number of episodes for each pretraining day, each on another sampled model. About 200 episodes in all are
    enough for a central actor: four times as many did no better on the validation days. Local actors that will not be
    fine-tuned gain from more. On `case69`, 4 passes took their gap on the true grid's validation days from 9.2% to
    6.3%, over three seeds.
    """
    min_noise: Positive = 0.02
    """The smallest noise on the OPF's set points, as a share of half a device's reactive range."""
    max_noise: Positive = 0.3
    """The largest noise on the OPF's set points, as a share of half a device's reactive range."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._require_order("min_noise", "max_noise", strictly=False)


class AgentParams(Section):
    """These are the hyperparameters of augmented-Lagrangian soft actor-critic, with the symbols of [its
    equations](al-sac.md). They are stored in the checkpoint, and stage two goes on with those of the promoted
    checkpoint.

    A `params.yaml` with `critic: convex` keeps that form. To move it to `change`, empty its sections `agent`, `alsac`,
    `alsac_local`, `safety` and `pretrain` (as in `agent: {}`), so that they take the defaults, and run `dvc repro`.
    """

    gamma: Share = 0.0
    """The discount factor γ. With the critic `change` it matters only for tap changers and capacitor banks, which need
    a value such as 0.99.
    """
    batch_size: Annotated[int, Field(ge=2, le=65536)] = 256
    """The number of transitions in each update."""
    components: Count = 48
    """The number of principal components to which the observation is reduced."""
    critic: Literal["change", "convex", "mlp"] = "change"
    """The form of the critics. `change` predicts how a move changes the loss and each voltage. The other two follow
    [the paper's form](al-sac.md#the-papers-form), with critics that are `convex` in the action, or with plain `mlp`
    networks, which need more updates.
    """
    target_entropy_per_device: Annotated[float, Field(lt=0.69)] = -4.0
    """The policy's target entropy, divided by the number of devices. A lower value makes exploration narrower."""
    initial_lambda: NotNegative = 1.0
    """The starting value of the Lagrange multiplier λ. Its unit is the feeder's typical loss per 0.01 p.u. of
    violation.
    """
    log_lambda_step: Annotated[float, Field(ge=0, le=1)] = 0.002
    """The step size κ with which the logarithm of λ is updated, for the critic `change`."""
    augmented: bool = True
    """Whether the Lagrangian has its quadratic term. With `false`, it is a plain Lagrangian."""
    position_rounds: Annotated[int, Field(ge=1, le=1000)] = 30
    """The rounds of fitted value iteration that learn when to move tap changers and capacitor banks. Stage two adds two
    thirds as many.
    """
    critic_hidden_units: Layers = [64, 64]
    """The widths of each critic's hidden layers, for `convex` and `mlp` only."""
    update_actor_interval: Count = 2
    """The number of critic updates for each update of the actor, for `convex` and `mlp` only."""
    lambda_step: Positive = 0.05
    """The paper's δ, which is both the step size of λ and the weight of the quadratic term, for `convex` and `mlp`
    only.
    """


class LearnerParams(Section):
    """The learner `alsac` has one central actor, which sees all readings and sets all devices. A *violation* is the
    sum, over the buses, of the voltage's distance outside its limits. With the default critics,
    `grid.share_out_of_limits` takes the place of the two budgets here if it is set.
    """

    actor_hidden_units: Layers = [64, 64]
    """The widths of the actor's hidden layers."""
    penalty_weight: Positive = 12.0
    """The weight ρ of the augmented Lagrangian's quadratic term."""
    budget_pu: NotNegative = 2.5e-5
    """The constraint's budget: the mean violation, in p.u., that the actor may leave for the safety layer to
    correct.
    """
    budget_without_safety_pu: NotNegative = 8e-6
    """The budget that applies in place of `budget_pu` when `safety.enabled` is false."""
    tolerance_pu: NotNegative = 1e-5
    """Two mean violations that differ by no more than this, in p.u., count as equal when stage two decides on a
    rollback or chooses the champion.
    """


class LocalLearnerParams(LearnerParams):
    """The learner `alsac_local` has an actor for each inverter or var compensator, which decides from local readings.
    It has the parameters of `alsac` with defaults of its own, and one more.
    """

    actor_hidden_units: Layers = [48, 48]
    budget_pu: NotNegative = 6e-6
    budget_without_safety_pu: NotNegative = 6e-6
    tolerance_pu: NotNegative = 1e-4
    zone_hops: Annotated[int, Field(ge=0)] = 0
    """How far a local actor sees: it also reads the buses up to this many branches away from its own."""


class SafetyParams(Section):
    """The [safety layer](method.md#the-safety-layer) moves the actor's proposal to the nearest set points that it
    predicts to keep the voltages within their limits.
    """

    enabled: bool = True
    """Whether the safety layer is used, both in training and in the checkpoint."""
    margin_pu: Annotated[float, Field(ge=0, le=0.05)] = 2e-6
    """The fixed distance that it keeps from the voltage limits, in p.u."""
    margin_stds: Annotated[float, Field(ge=0, le=10)] = 2.0
    """The further distance that it keeps where a voltage is estimated from few meters, in standard deviations of that
    estimate.
    """


class PretrainParams(Section):
    """Stage one trains each learner offline, on the simulated dataset."""

    updates: Annotated[int, Field(ge=0)] = 4500
    """The number of gradient updates. With 0, the learner enters stage two untrained."""
    learning_rate: Positive = 6e-3
    """The peak learning rate, from which it falls linearly to 1% of the peak."""


class GateParams(Section):
    """A pretrained checkpoint is [promoted](pipeline.md#promotion) to stage two only if it keeps these bounds. It is
    scored on the validation days, on sampled models, against the optimum of those models.
    """

    max_gap_percent: float = 15.0
    """The most by which its mean objective may lie above the optimum's, in percent."""
    max_violation_pu: NotNegative = 1e-3
    """The most by which its mean voltage violation may lie above the optimum's, in p.u."""
    max_budget_use: Positive = 1.0
    """The share that it may use of the budgets of moves and of time out of limits, where 1 is the whole budget. It
    fails only if it uses more with 95% confidence.
    """


class PlantOnlyParams(Section):
    """These parameters are for [`alsac_online` and `sac_tuned`](comparing.md#on-the-plant-alone), which learn from
    scratch on the plant, with no model and no safety layer.
    """

    days: Annotated[int, Field(ge=2)] = 200
    """The most days on the plant. They are taken from the days of `history.pretrain_days`."""
    updates_per_step: Count = 1
    """The number of gradient updates for each 15-minute step on the plant."""
    learning_rate: Positive = 3e-3
    """The peak learning rate."""
    penalties: Annotated[list[Positive], Field(min_length=1, max_length=20)] = [1.0, 3.0, 10.0]
    """The fixed penalties on violations that `sac_tuned` tries, with one training for each. They have the unit of
    `agent.initial_lambda`.
    """


class FinetuneParams(Section):
    """[Stage two](method.md#stage-two) starts from the promoted checkpoint, and goes on learning while it controls the
    plant.
    """

    days: Count = 30
    """The number of days on the plant. They come from the days that the splits in `history` leave."""
    updates_per_step: Annotated[int, Field(ge=0)] = 2
    """The number of gradient updates for each 15-minute step on the plant. With 0, stage two only calibrates the safety
    layer.
    """
    learning_rate: Positive = 2e-3
    """The peak learning rate, from which it falls linearly to 1% of the peak."""
    calibrate: bool = True
    """Whether to fit the model's line impedances to the measurements."""
    rollback_loss_percent: NotNegative = 1.0
    """The extra loss, in percent of the promoted checkpoint's, above which control is rolled back to that
    checkpoint.
    """
    plant_only: PlantOnlyParams = PlantOnlyParams()
    """What the methods that learn on the plant alone use in place of the above."""


class PaperParams(Section):
    """These parameters are for [the paper's methods](comparing.md#the-papers-methods), which `compare.paper` lists. The
    defaults from `days` down to `multiplier_step` are the paper's own.
    """

    days: Count = 200
    """The number of days on the plant. They are taken from the days of `history.pretrain_days`."""
    hidden_units: Layers = [256, 256]
    """The widths of the hidden layers, for actors and critics alike."""
    batch_size: Annotated[int, Field(ge=2, le=65536)] = 256
    """The number of transitions in each update."""
    gamma: Share = 0.995
    """The discount factor γ."""
    learning_rate: Positive = 5e-4
    """The learning rate, for actors and critics alike."""
    multiplier_step: Positive = 1e-5
    """The step size of the Lagrange multiplier λ and of the temperature α in `alsac_paper`. Both start at 0."""
    components: Count = 32
    """The number of principal components to which the standardised readings are reduced."""
    input_spread: Positive = 0.25
    """The standard deviation to which the first principal component is scaled."""
    sac_initial_alpha: Positive = 1e-3
    """The starting value of SAC's entropy temperature."""
    ddpg_noise: NotNegative = 0.1
    """The standard deviation of DDPG's exploration noise, as a share of half a device's reactive range."""
    local_feeders: list[str] = ["case118zh"]
    """The feeders on which `alsac_paper` has an actor for each device, in place of a central one."""


class EvaluateParams(Section):
    """The stage `evaluate` checks the scores against a second power flow: pandapower's `runpp`, or OpenDSS for a
    circuit.
    """

    checked_steps: Count = 8
    """The number of each method's test steps that are solved again, its worst step among them. A difference above 1e-6
    fails the stage.
    """


class PriceParams(Section):
    """With prices, the report and `voltvar advise` compare today's controls, retuned settings and central control in
    money. Use any one currency. A change of prices runs only the stage `report` again.
    """

    energy_per_mwh: Annotated[float, Field(ge=1e-6, le=1e12)] | None = None
    """The price of one MWh of the objective's energy. With `null`, no money is shown."""
    per_move: Annotated[float, Field(ge=0, le=1e12)] | None = None
    """The cost of the wear from one move of a tap changer or capacitor bank. It needs `energy_per_mwh`. With `null`,
    moves cost nothing but still have their budget.
    """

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
    """These lists name [further methods](comparing.md) to train and score beside the learners and the baselines. They
    need a plant, and each name may stand once.
    """

    paper: Annotated[list[Annotated[str, _one_of("paper")]], BeforeValidator(_without_repeats)] = []
    """The methods of the AL-SAC paper, which learn from scratch on the plant."""
    ablations: Annotated[list[Annotated[str, _one_of("ablations")]], BeforeValidator(_without_repeats)] = []
    """Variants of `alsac` with one change each, and the two methods that learn on the plant alone."""
    own: Annotated[list[Annotated[str, AfterValidator(_own_name)]], BeforeValidator(_without_repeats)] = []
    """Your own methods. Each is the name of a file in `methods/` without its `.py`."""


def _known_device(name: str) -> str:
    if not re.fullmatch(r"cpu|auto|cuda(:[0-9]+)?", name):
        raise ValueError(f"{name!r} should be cpu, auto, cuda or cuda:<number>")
    return name


def _feeder_name(name: str) -> str:
    if not re.fullmatch(r"\w([\w.-]{0,98}\w)?", name):  # it becomes part of paths and of the registry's queries
        raise ValueError(f"{name!r} should be a name of letters, digits, dots, dashes and underscores")
    return name


class Params(Section):
    """`params.yaml` holds the parameters of a study, and this page describes each of them. The defaults are the
    [benchmark](benchmark.md). A parameter that you leave out takes its default, but DVC needs each top-level section to
    be present, if only as `agent: {}`.

    The file is UTF-8 YAML of at most 1 MB. Every stage checks the whole file first, and reports each wrong or unknown
    parameter with its line. Wherever a parameter refers to a bus or to equipment, a number is an index and a text is a
    name.

    *Stage one* is pretraining on simulated data. *Stage two* is fine-tuning on the *plant*, which is the grid that is
    taken as the true one. The [glossary](glossary.md) explains the other terms.
    """

    feeder: Annotated[str, AfterValidator(_feeder_name)] = "case33bw"
    """The feeder to study. Give the name of a grid file in `inputs/` without its ending, or [the name of a built-in
    grid](inputs.md#grids).
    """
    objective: Literal["loss", "energy"] = "loss"
    """What the controller minimises. `loss` is the active power that the grid loses.
    [`energy`](steppers.md#the-objective-energy) adds what the loads draw, as in conservation voltage reduction. If a
    study's `dvc.yaml` does not list `objective` under the stage `prepare`, add it there.
    """
    seed: Seed = 0
    """The random seed of training. The split of the days, the dataset and the true grid have seeds of their own."""
    learners: Annotated[
        list[Annotated[str, _one_of("learners")]], Field(min_length=1), BeforeValidator(_without_repeats)
    ] = ["alsac"]
    """The controllers to train, each through both stages. `alsac` has one central actor, and `alsac_local` has a local
    actor for each inverter or var compensator.
    """
    compare: CompareParams = CompareParams()
    """Further methods to train and score."""
    device: Annotated[str, AfterValidator(_known_device)] = "cpu"
    """The hardware on which the neural networks train: `cpu`, `cuda`, `cuda:<n>`, or `auto` for a GPU if there is one.
    **GPUs are untested.**
    """
    grid: GridParams = GridParams()
    """The voltage limits, the controlled equipment and the meters."""
    history: HistoryParams = HistoryParams()
    """The history of load and generation."""
    log: LogParams = LogParams()
    """The SCADA logs on which the model is calibrated."""
    true_grid: TrueGridParams = TrueGridParams()
    """The plant, on which stage two learns and all methods are scored."""
    uncertainty: UncertaintyParams = UncertaintyParams()
    """How wrong you believe that the model and the meters may be."""
    dataset: DatasetParams = DatasetParams()
    """The simulated data of stage one."""
    agent: AgentParams = AgentParams()
    """The hyperparameters of AL-SAC that all learners share."""
    alsac: LearnerParams = LearnerParams()
    """The hyperparameters of the central learner."""
    alsac_local: LocalLearnerParams = LocalLearnerParams()
    """The hyperparameters of the learner with local actors."""
    safety: SafetyParams = SafetyParams()
    """The safety layer."""
    pretrain: PretrainParams = PretrainParams()
    """The training of stage one."""
    gate: GateParams = GateParams()
    """The scores that a checkpoint needs to go on to stage two."""
    finetune: FinetuneParams = FinetuneParams()
    """The training of stage two."""
    paper: PaperParams = PaperParams()
    """The hyperparameters of the paper's methods."""
    evaluate: EvaluateParams = EvaluateParams()
    """The cross-check of the scores."""
    prices: PriceParams = PriceParams()
    """The prices of energy and of switching."""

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
