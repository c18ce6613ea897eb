"""Stage one's transitions."""

from itertools import chain

import pandas as pd

from voltvar.files.stored import sha256
from voltvar.history.series import on_clock_of
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.dataset import episode_days, logged_episodes, simulate_history, simulate_log
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions, read_transitions, write_transitions
from voltvar.study import Study


def build_dataset(study: Study, log: RunLog) -> None:
    params, setting = study.params, Setting.load_calibrated(study)
    log.params(params.pick("feeder", "uncertainty", "dataset"))
    log.came_from(sha256(study.approximate))
    episodes = len(episode_days(setting))
    moves, times = simulate_history(setting), pd.DatetimeIndex(setting.history.profiles.index)
    if setting.posterior:
        logged = Transitions.join(list(read_transitions(study.logged, setting.feeder)))
        moves, episodes = chain(moves, simulate_log(setting, logged)), episodes + len(logged_episodes(setting, logged))
        own = pd.read_parquet(study.logged, columns=["step", "time"]).set_index("step").time
        times = times.append(on_clock_of(times, pd.DatetimeIndex(own.reindex(range(own.index.max() + 1)))))
    rows = write_transitions(study.transitions, progress(moves, "build_dataset", episodes), setting.feeder, times)
    digest = sha256(study.transitions)
    log.metrics({"transitions": rows})
    log.dataset(study.relative(study.transitions), digest)
    log.produced(digest)
