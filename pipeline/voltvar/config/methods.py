"""The names of the methods. `docs/method.md` says what each is."""

from typing import Literal, get_args

Learner = Literal["alsac", "alsac_local"]
PaperMethod = Literal["sac_0.5", "sac_5", "ddpg_0.5", "ddpg_5", "alsac_paper"]
Ablation = Literal[
    "alsac_scratch",
    "alsac_no_safety",
    "alsac_one_model",
    "alsac_plain_lagrangian",
    "alsac_paper_gamma",
    "alsac_imitation",
]
BASELINES = ("none", "optimum", "opf_approximate", "opf_feedback", "opf_repeated", "droop")
LEARNERS, PAPER_METHODS, ABLATIONS = get_args(Learner), get_args(PaperMethod), get_args(Ablation)

# The ablations that are a change of one setting. The other two change how stage one runs.
ABLATED_SETTING = {
    "alsac_scratch": ("pretrain", "updates", 0),
    "alsac_no_safety": ("safety", "enabled", False),
    "alsac_plain_lagrangian": ("agent", "augmented", False),
    "alsac_paper_gamma": ("agent", "gamma", 0.995),
}

# Each row that `results.csv` can have, with the training that it needs.
ROWS: dict[str, str | None] = (
    dict.fromkeys(BASELINES)
    | {"opf_calibrated": "alsac"}
    | {f"{name}{part}": name for name in LEARNERS for part in ("_pretrained", "", "_actor_only", "_layer_only")}
    | {name: name for name in PAPER_METHODS}
    | {f"{name}{part}": name for name in ABLATIONS for part in ("_pretrained", "")}
)
del ROWS["alsac_scratch_pretrained"]


def section_of(learner: str) -> str:
    """The section of `params.yaml` that a learner or an ablation follows."""
    return "alsac" if learner in ABLATIONS else learner
