"""The true grid."""

from voltvar.files.stored import sha256
from voltvar.grid import Feeder, variants
from voltvar.readers.case import second_feeder
from voltvar.readers.reading import read_source
from voltvar.runtime.runlog import RunLog
from voltvar.study import Study


def prepare_true_grid(study: Study, log: RunLog) -> None:
    params, model = study.params.true_grid, Feeder.load(study.approximate)
    log.params({"feeder": study.params.feeder, "true_grid": params.model_dump(exclude={"solver", "meters"})})
    log.came_from(sha256(study.approximate))
    if model.is_reduced and not params.plant:  # a simulated true grid is the whole circuit
        model = Feeder.load(study.whole)
    if params.file:
        true = second_feeder(read_source(study.true_inputs / params.file, study.params.grid), model, study.params.grid)
    elif params.plant:  # its grid is unknown, so the file only marks which plant the later stages ran on
        true = variants.copied(model, plant=" ".join([params.plant, *map(sha256, study.true_grid_files())]))
    else:
        true = variants.perturbed(model, params.seed, params.bias, params.spread)
    true.save(study.true)
    log.produced(sha256(study.true))
