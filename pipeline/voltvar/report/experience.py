"""What a controller has met, in plain words, for whoever is about to rely on it."""

from typing import NamedTuple

from voltvar.config.params import TrueGridParams
from voltvar.files.checkpoints import Description

GRIDS = {
    "simulation": "a made-up true grid (your model with its lines changed at random)",
    "second_file": "a simulation of your second grid file",
    "own_plant": "your own plant",
    "emulator": "the emulator (`voltvar emulate`), which only simulates the study's true grid",
}
_ADVICE = {
    "simulation": " It has never met your feeder, and its safety margin has narrowed to fit errors that your feeder "
    "does not have. For a real feeder, take the pretrained checkpoint (`voltvar export --pretrained`), or fine-tune "
    "on your own plant (`true_grid.plant`).",
    "second_file": " It has never met your feeder, and is only as right as that file.",
    "own_plant": "",
    "emulator": " It has never met your feeder, and its safety margin has narrowed to fit the emulator. For a real "
    "feeder, run `voltvar serve --mode learn` on that feeder's points.",
}


class Experience(NamedTuple):
    met: str  # `model`, `log`, or a key of `GRIDS`
    statement: str


def experience(checkpoint: Description, true_grid: TrueGridParams) -> Experience:
    """`true_grid` answers for a fine-tuned checkpoint that does not say."""
    if (log := checkpoint.log) and checkpoint.stage == "pretrain":
        return Experience(
            "log",
            f"This controller rests on {log['fitted_days']} days of your feeder's log, between {log['first_day']} and "
            f"{log['last_day']}, and on simulations of your model as calibrated on them. That model misses the "
            f"voltages of other days by {log['voltage_error_after_pu']:.4f} p.u. rms, with the meters' noise. It has "
            "never moved a device, and has no score on a plant. "
            + " ".join(["What the log cannot tell:", *log["unknown"]] * bool(log["unknown"])),
        )
    if checkpoint.stage == "pretrain":
        return Experience("model", "This controller learned on simulations of your model alone, and on no true grid.")
    kind = checkpoint.true_grid or true_grid.kind
    return Experience(kind, f"This controller was tuned to {GRIDS[kind]}.{_ADVICE[kind]}")
