"""The approximate model and the history."""

from voltvar._files import sha256
from voltvar.grid import Feeder, benchmark_net
from voltvar.history import assign_profiles, simbench_history
from voltvar.runlog import RunLog
from voltvar.study import Study


def prepare(study: Study, log: RunLog) -> None:
    params = study.params
    log.params(params.pick("feeder", "grid", "history"))
    net, history = benchmark_net(params.feeder, params.grid), simbench_history(params.history)
    assign_profiles(net)
    feeder = Feeder.from_net(net)
    feeder.save(study.approximate)
    history.save(study.history)
    log.metrics({"buses": feeder.n_buses, "devices": feeder.n_devices, "load_mw": net.load.p_mw.sum()})
    log.dataset(study.relative(study.history), sha256(study.history))
    log.produced(sha256(study.approximate))
    print(f"{params.feeder}: {feeder.n_buses} buses, {feeder.n_devices} devices, {len(history.day_split)} days.")
