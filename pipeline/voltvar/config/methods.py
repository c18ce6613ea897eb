"""The table of methods: each one's name, how it is trained, how it is built and how it is drawn."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Method:
    """`group` says which stages make it: none for a baseline, and else those of that list in `params.yaml`."""

    name: str
    group: Literal["baseline", "calibrated", "learners", "ablations", "paper"]
    look: tuple[str, str, Any]  # colour, marker and line
    summary: str = ""  # for the report
    controller: str = ""  # a baseline's class in `control.rivals.baselines`, which takes the feeder and a model
    options: Mapping[str, Any] = field(default_factory=dict)  # of that class, or of the paper's algorithm
    section: str = "alsac"  # of `params.yaml`
    changes: Mapping[str, Any] = field(default_factory=dict)  # to the parameters, by dotted name
    dataset: Mapping[str, Any] = field(default_factory=dict)  # changes for a dataset of its own
    local: bool = False  # one actor a device
    imitates: bool = False  # the OPF, in stage one
    careful: bool = False  # it keeps the estimate's doubt clear of the limits, so it needs `grid.meters`
    switches: bool = False  # a rival that moves taps and banks, so it needs some
    plant_only: bool = False  # no stage one, and no model in stage two
    tunes_penalty: bool = False  # one training for each of `finetune.plant_only.penalties`

    @property
    def balanced_only(self) -> bool:
        """On a circuit with regulators, an OPF that leaves them alone says nothing, and `foresight` takes hours."""
        return self.controller.endswith("OPF") or self.name == "foresight"

    @property
    def needs_devices(self) -> bool:
        """Whether it commands nothing but devices. Without any it would be the same as no control."""
        return self.controller not in ("", "NoControl") or self.local or self.plant_only or self.group == "paper"

    @property
    def refusal_of_few_meters(self) -> str | None:
        blind = self.group == "paper" or self.plant_only
        return f"{self.name} learns from the measured loss, which takes a meter at every bus" if blind else None

    @property
    def rows(self) -> list[str]:
        """In the results: before stage two, the champion, and its actor and safety layer apart."""
        parts = {"learners": PARTS, "ablations": PARTS[:2]}.get(self.group, [""])
        return [self.name + part for part in parts if part != PARTS[0] or "pretrain.updates" not in self.changes]


PARTS = ("_pretrained", "", "_actor_only", "_layer_only")
_PAPER, _ABLATED = "as in the paper", "#AA4499"
_ONE_MODEL = {"uncertainty.min_bias": 1.0, "uncertainty.max_bias": 1.0, "uncertainty.spread": 0.0}
_PLANT_ONLY = {"pretrain.updates": 0, "safety.enabled": False, "agent.critic": "change"}
_FIXED_PENALTY = _PLANT_ONLY | {"agent.augmented": False, "agent.log_lambda_step": 0.0}
# The colours are Okabe and Ito's and Paul Tol's, for colour-blind readers. Methods of a kind share one.
_TABLE = (
    Method("none", "baseline", ("#777777", "X", "-"), "no control", "NoControl"),
    Method("optimum", "baseline", ("#000000", "*", "--")),
    Method(
        "opf_approximate", "baseline", ("#E69F00", "D", "-"), "an OPF on your model", "ModelOPF", {"feedback": False}
    ),
    Method("opf_feedback", "baseline", ("#D55E00", "D", "-"), "that OPF, corrected by measured voltages", "ModelOPF"),
    Method("opf_repeated", "baseline", ("#D55E00", "s", "--"), "that OPF, three times a step", "RepeatedOPF"),
    Method("droop", "baseline", ("#CC79A7", "P", "-"), "the IEEE 1547 curve", "Droop"),
    Method("own_controls", "baseline", ("#CC79A7", "s", "--"), "dead bands on taps and banks", switches=True),
    Method("foresight", "baseline", ("#000000", "P", ":"), switches=True),
    Method("tuned_settings", "calibrated", ("#CC79A7", "o", "-."), "the local controls, retuned"),
    Method("opf_hysteresis", "calibrated", ("#56B4E9", "<", "-."), "an OPF with a price on each move", switches=True),
    Method("mpc", "calibrated", ("#56B4E9", ">", ":"), "an OPF that plans over a forecast", switches=True),
    Method("opf_calibrated", "calibrated", ("#56B4E9", "D", "-"), "an OPF on the calibrated model", "ModelOPF"),
    Method(
        "opf_estimated",
        "calibrated",
        ("#56B4E9", "s", "--"),
        "that OPF, with the margins of the estimate",
        "ModelOPF",
        careful=True,
    ),
    Method("alsac", "learners", ("#0072B2", "o", "-")),
    Method("alsac_local", "learners", ("#009E73", "o", "-"), section="alsac_local", local=True),
    Method("sac_0.5", "paper", ("#882255", "<", ":"), _PAPER, options={"kind": "sac", "penalty": 0.5}),
    Method("sac_5", "paper", ("#882255", ">", "-"), _PAPER, options={"kind": "sac", "penalty": 5.0}),
    Method("ddpg_0.5", "paper", ("#999933", "<", ":"), _PAPER, options={"kind": "ddpg", "penalty": 0.5}),
    Method("ddpg_5", "paper", ("#999933", ">", "-"), _PAPER, options={"kind": "ddpg", "penalty": 5.0}),
    Method(
        "alsac_paper", "paper", ("#332288", "h", "-"), _PAPER, options={"kind": "alsac", "penalty": None}, local=True
    ),
    Method("alsac_scratch", "ablations", ("#44AA99", "p", "--"), changes={"pretrain.updates": 0}),
    Method("alsac_no_safety", "ablations", (_ABLATED, "o", "-"), changes={"safety.enabled": False}),
    Method("alsac_one_model", "ablations", (_ABLATED, "s", "--"), dataset=_ONE_MODEL),
    Method("alsac_plain_lagrangian", "ablations", (_ABLATED, "d", ":"), changes={"agent.augmented": False}),
    Method("alsac_paper_gamma", "ablations", (_ABLATED, "^", "-."), changes={"agent.gamma": 0.995}),
    Method("alsac_no_horizon", "ablations", (_ABLATED, "<", (0, (3, 3))), changes={"agent.gamma": 0.0}),
    Method("alsac_imitation", "ablations", (_ABLATED, "v", (0, (5, 1, 1, 1, 1, 1))), imitates=True),
    Method("alsac_online", "ablations", ("#117733", "H", "-"), changes=_PLANT_ONLY, plant_only=True),
    Method(
        "sac_tuned", "ablations", ("#882255", "8", "--"), changes=_FIXED_PENALTY, plant_only=True, tunes_penalty=True
    ),
)
METHODS = {method.name: method for method in _TABLE}
ROWS = {row: method for method in _TABLE for row in method.rows}


def names_in(group: str) -> tuple[str, ...]:
    return tuple(method.name for method in _TABLE if method.group == group)
