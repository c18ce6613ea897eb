from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from voltvar.estimation.logged import expected_profiles
from voltvar.history import History


def test_a_short_history_is_expected_to_have_its_own_summer():
    times = pd.date_range("2017-01-01", periods=240 * 96, freq="15min")
    load = np.where(times.month.isin([6, 7]), 1.5, 1.0)[:, None]
    history = History(pd.DataFrame(load, times, ["load"]), np.full(240, "pretrain"))
    setting = SimpleNamespace(history=history, demand=SimpleNamespace(profiles=load))

    def expected_on(day):
        return expected_profiles(setting, pd.date_range(day, periods=96, freq="15min"))[0].mean()

    assert expected_on("2018-07-02") == pytest.approx(1.5, abs=0.02)
    assert expected_on("2017-03-01") == pytest.approx(1.0, abs=0.02)
    assert expected_on("2017-11-01") == pytest.approx(load.mean(), abs=0.02)
