"""The true grid of a study, apart from `inputs` so that stage one does not even import it."""

from voltvar.evaluation.truth import TrueGrid
from voltvar.grid import Feeder
from voltvar.simulation.setting import Setting
from voltvar.study import Study


def load_true_grid(study: Study, setting: Setting) -> TrueGrid:
    return TrueGrid(Feeder.load(study.true), setting.demand, study.params.true_grid)
