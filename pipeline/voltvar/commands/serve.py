"""`voltvar serve`: the live service."""

import argparse

from voltvar.live.clock import Clock
from voltvar.live.files import LiveFiles, wait_for_emulator
from voltvar.live.launch import Options, launched
from voltvar.live.watch.site import DEFAULT_PORT
from voltvar.runtime.process import stop_signal
from voltvar.study import Study


def serve(study: Study, options: argparse.Namespace) -> None:
    is_named = options.port is not None
    port = options.port if is_named else DEFAULT_PORT
    chosen = Options(
        options.mode, options.method, options.period, port, options.reset, may_take_another_port=not is_named
    )
    wait_for_emulator(study)
    files = LiveFiles.of(study, options.points)
    with launched(study, files, chosen, Clock()) as service:
        print(f"Mode {options.mode}, with a decision every {options.period:g} s. {files.folder} has the records.")
        service.run(stop_signal(), options.decisions)
