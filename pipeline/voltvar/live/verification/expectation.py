"""The saving that the study expects. It says how long a trial must be, and takes no part in the measurement."""

from typing import NamedTuple

import pandas as pd

from voltvar.files.stored import reading
from voltvar.live.verification.findings import Findings
from voltvar.study import Study


class Expectation(NamedTuple):
    saving_mw: float
    days_needed: int | None  # in all


def expectation_of(study: Study, findings: Findings) -> Expectation | None:
    """From the scores of the method in control and of today's controls, if the study has both."""
    if not (findings.methods and study.results.exists()):
        return None
    with reading(study.results, "table of results"):
        scores = pd.read_csv(study.results, index_col="method")
    power_mw = scores.get(f"{findings.quantity}_mw", pd.Series()).dropna()
    today = "own_controls" if "own_controls" in power_mw else "droop"
    if today not in power_mw or findings.methods[0] not in power_mw:
        return None
    saving_mw = float(power_mw[today] - power_mw[findings.methods[0]])
    return Expectation(saving_mw, findings.days_to_show(saving_mw))
