"""The figures of `tuned_settings`, from studies in which the baselines have been scored.

    voltvar init STUDY --grid case69 --scenario utility
    (cd STUDY && dvc repro)
    python benchmarks/settings.py STUDY

It fits the settings again, to time that. Then it prints their scores on the test days beside those of the controls as
they were, and the number of steps at which they hunt when they are stepped without damping.
"""

import argparse
import time
from pathlib import Path

from voltvar.runtime.process import prepare_process

prepare_process()

import pandas as pd  # noqa: E402

from voltvar.evaluation.local_settings import hunting_steps, trace_settings  # noqa: E402
from voltvar.evaluation.steps_file import read_held_steps  # noqa: E402
from voltvar.simulation.setting import Setting  # noqa: E402
from voltvar.simulation.true_grid import TrueGrid  # noqa: E402
from voltvar.study import Study  # noqa: E402
from voltvar.workflow.tuned_settings import fitted_settings, summary  # noqa: E402

_METHODS = ["droop", "own_controls", "tuned_settings"]
_SCORES = ["gap_percent", "share_out_of_limits", "violation_pu", "moves_per_day"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", type=Path, nargs="+")
    for folder in parser.parse_args().studies:
        study, started = Study.open(folder), time.process_time()
        settings = fitted_settings(study)
        print(f"\n{folder}: the fit took {time.process_time() - started:.0f} s. {summary(settings)}")

        setting = Setting.load(study)
        grid = TrueGrid.load(study, setting)
        tuned = trace_settings(grid, setting, settings, setting.history.days("test"))
        assert tuned is not None
        traces = read_held_steps(study.baselines, grid) | {"tuned_settings": tuned}
        scores = {name: traces[name].scores(traces["optimum"]) for name in _METHODS if name in traces}
        print(pd.DataFrame(scores).T[_SCORES].to_string(float_format="{:.4g}".format))
        print(f"The loop gain is {settings.expected['loop_gain']:.2f}.", end=" ")
        print(f"They hunt at {hunting_steps(grid, settings, tuned).sum()} steps.", flush=True)


if __name__ == "__main__":
    main()
