"""The true grid."""

from voltvar.files.stored import sha256
from voltvar.grid import Feeder, perturb
from voltvar.readers.grids.model import true_net
from voltvar.readers.grids.source import read_grid_file
from voltvar.runtime.runlog import RunLog
from voltvar.study import Study


def prepare_true_grid(study: Study, log: RunLog) -> None:
    params, net = study.params.true_grid, Feeder.load(study.approximate).net
    log.params({"feeder": study.params.feeder, "true_grid": params.model_dump(exclude={"solver", "meters"})})
    log.came_from(sha256(study.approximate))
    if params.file:
        net = true_net(read_grid_file(study.true_inputs / params.file, study.params.grid), net, study.params.grid)
    elif params.plant:  # its grid is unknown, so the file only marks which plant the later stages ran on
        net["plant"] = " ".join([params.plant, *map(sha256, study.true_grid_files())])
    else:
        net = perturb(net, params.seed, params.bias, params.spread)
    Feeder.from_net(net).save(study.true)
    log.produced(sha256(study.true))
