"""Stage one's transitions."""

from voltvar._files import sha256
from voltvar._process import progress
from voltvar.runlog import RunLog
from voltvar.simulation.dataset import simulate_days
from voltvar.simulation.transitions import write_transitions
from voltvar.study import Study
from voltvar.workflow.inputs import load_setting


def build_dataset(study: Study, log: RunLog) -> None:
    params, setting = study.params, load_setting(study)
    log.params(params.pick("feeder", "uncertainty", "dataset"))
    log.came_from(sha256(study.approximate))
    days = setting.history.days("pretrain")
    episodes = simulate_days(setting.feeder, setting.family, setting.demand, days, params.dataset, params.dataset.seed)
    counted = progress(episodes, "build_dataset", len(days) * params.dataset.passes)
    rows = write_transitions(study.transitions, counted, setting.feeder, setting.history)
    digest = sha256(study.transitions)
    log.metrics({"transitions": rows})
    log.dataset(study.relative(study.transitions), digest)
    log.produced(digest)
