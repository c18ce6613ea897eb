"""What several stages read."""

from voltvar.grid import Feeder
from voltvar.history import History
from voltvar.simulation.setting import Setting
from voltvar.study import Study


def load_setting(study: Study) -> Setting:
    return Setting(study.params, Feeder.load(study.approximate), History.load(study.history))
