"""Stage one's transitions."""

from voltvar.files.stored import sha256
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.dataset import simulate_history
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import write_transitions
from voltvar.study import Study


def build_dataset(study: Study, log: RunLog) -> None:
    params, setting = study.params, Setting.load_calibrated(study)
    log.params(params.pick("feeder", "uncertainty", "dataset"))
    log.came_from(sha256(study.approximate))
    episodes = len(setting.history.days("pretrain")) * params.dataset.passes
    counted = progress(simulate_history(setting), "build_dataset", episodes)
    rows = write_transitions(study.transitions, counted, setting.feeder, setting.history)
    digest = sha256(study.transitions)
    log.metrics({"transitions": rows})
    log.dataset(study.relative(study.transitions), digest)
    log.produced(digest)
