"""The true grid."""

from voltvar._files import sha256
from voltvar.grid import Feeder, perturb
from voltvar.runlog import RunLog
from voltvar.study import Study


def prepare_true_grid(study: Study, log: RunLog) -> None:
    drawn = study.params.true_grid.model_dump(include={"seed", "bias", "spread"})
    log.params({"feeder": study.params.feeder, "true_grid": drawn})
    approximate = Feeder.load(study.approximate)
    log.came_from(sha256(study.approximate))
    Feeder.from_net(perturb(approximate.net, **drawn)).save(study.true)
    log.produced(sha256(study.true))
