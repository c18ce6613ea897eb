"""The true grid of a study, apart from `inputs` so that stage one does not even import it."""

import copy
import importlib
from collections.abc import Callable

from voltvar.grid import Feeder
from voltvar.runtime.user_code import blaming, run_file
from voltvar.simulation import Plant
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study

_REMEDY = "`true_grid.plant` names a class that is called with (feeder, history), and has measure and apply."


def load_true_grid(study: Study, setting: Setting) -> TrueGrid:
    params = study.params.true_grid
    own_plant = _plant_maker(study, setting, params.plant) if params.plant else None
    return TrueGrid(Feeder.load(study.true), setting.demand, params, own_plant)


def _plant_maker(study: Study, setting: Setting, reference: str) -> Callable[[], Plant]:
    place, _, name = reference.rpartition(":")
    source = study.true_inputs / place if place.endswith(".py") else place

    def make() -> Plant:
        with blaming(source, _REMEDY):
            module = importlib.import_module(source) if isinstance(source, str) else run_file(source)
            plant: Plant = getattr(module, name)(Feeder.from_net(copy.deepcopy(setting.feeder.net)), setting.history)
            if not callable(plant.measure) or not callable(plant.apply):
                raise TypeError("measure and apply must be methods")
            return plant

    return make
