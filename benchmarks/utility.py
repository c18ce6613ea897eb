"""The figures of the scenario `utility`, from studies that `dvc repro` has finished.

    voltvar init STUDY --grid case69 --scenario utility
    (cd STUDY && dvc repro)
    python benchmarks/utility.py STUDY

It prints each method's gap and its share of the time out of limits on the test days, and adds what the pipeline does
not score: the same controller when it decides every five minutes, `opf_estimated` with a narrower and a wider margin,
which lets one compare the two at the same share, and `droop` on the days on which `alsac` learned.
"""

import argparse
from pathlib import Path

from voltvar.runtime.process import prepare_process

prepare_process()

import pandas as pd  # noqa: E402

from voltvar.config.methods import METHODS  # noqa: E402
from voltvar.control import load_controller  # noqa: E402
from voltvar.control.rivals.baselines import build_baseline  # noqa: E402
from voltvar.evaluation.scoring import trace_controller  # noqa: E402
from voltvar.evaluation.steps_file import read_held_steps  # noqa: E402
from voltvar.simulation.setting import Setting  # noqa: E402
from voltvar.simulation.true_grid import TrueGrid  # noqa: E402
from voltvar.study import Study  # noqa: E402
from voltvar.workflow.evaluate import informed_by  # noqa: E402

_SCORES = ["gap_percent", "share_out_of_limits", "moves_per_day"]
_MARGIN_MULTIPLES = (0.8, 1.25)


def scored_days(study: Study, setting: Setting, grid: TrueGrid) -> pd.DataFrame:
    scores = pd.read_csv(study.results, index_col="method")[_SCORES]
    if not setting.feeder.steppers:  # their budget is counted by the step
        champion = load_controller(study.learner("alsac").champion, setting.feeder)
        trace = trace_controller(grid, champion, setting.history.days("test"), each_third=True)
        optimum = read_held_steps(study.baselines, grid)["optimum"]
        scores.loc["alsac, every 5 minutes"] = trace.scores(optimum)
        informed = informed_by(study.learner("alsac"), setting)
        for multiple in _MARGIN_MULTIPLES:
            trace = trace_controller(grid, informed.opf_estimated(multiple), setting.history.days("test"))
            scores.loc[f"opf_estimated, margin × {multiple}"] = trace.scores(optimum)
    return scores


def learning_days(study: Study, setting: Setting, grid: TrueGrid) -> dict[str, float]:
    """The shares of the time out of limits, on the days of stage two."""
    learned = pd.read_csv(study.learning).query("method == 'alsac' and phase == 'learning'")
    days = setting.history.spread_days("finetune", study.params.finetune.days)
    droop = trace_controller(grid, build_baseline(METHODS["droop"], setting.feeder, setting.model), days)
    return {
        "alsac": learned.share_out_of_limits.mean(),
        "droop": droop.scores(droop)["share_out_of_limits"],
        "optimum": learned.optimum_share_out_of_limits.mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", type=Path, nargs="+")
    for folder in parser.parse_args().studies:
        study = Study.open(folder)
        setting = Setting.load(study)
        grid = TrueGrid.load(study, setting)
        print(f"\n{folder}: {study.params.feeder}, with a budget of {study.params.grid.share_out_of_limits:.1%}")
        print(scored_days(study, setting, grid).round(4).to_string())
        shares = learning_days(study, setting, grid)
        print("Out of limits while alsac learns:", ", ".join(f"{name} {share:.2%}" for name, share in shares.items()))
        multipliers = pd.read_csv(study.learner("alsac").finetune_curves)["lambda"]
        print("λ by day:", " ".join(f"{multiplier:.2g}" for multiplier in multipliers))


if __name__ == "__main__":
    main()
