"""The tools of the compiled loops, against what NumPy and Python make of the same source."""

import copy
import os
import pickle
import subprocess
import sys

import numba
import numpy as np
import pytest

from voltvar.runtime.lanes import LANES, add, any_above, conjugate, in_all, inner, lane_of, load, root, store


def arithmetic(given, number, found, sizes):
    a, b = load(given, 0), load(given, 1)
    size = root(inner(a, a))
    store(found, 0, number * a - b * a + 2.0)
    store(found, 1, (1j - conjugate(a)) / size)
    store(found, 2, number)
    add(found, 2, -(size * b) + (size - number))
    store(sizes, 0, in_all(3.0) / size - inner(b, number))
    return lane_of(size, 2), any_above(size, 1.5)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_lanes_compute_what_numpy_does():
    rng, compiled, seen = np.random.default_rng(0), numba.njit(arithmetic), set()
    for _ in range(20):
        given, number = rng.normal(size=(2, 2, LANES)), complex(*rng.normal(size=2))
        given[0, 0, 1] = np.nan
        ours, theirs = ((np.empty((3, 2, LANES)), np.empty((1, LANES))) for _ in range(2))
        answer = compiled(given, number, *ours)
        assert answer == pytest.approx(arithmetic(given, number, *theirs))
        lanes = np.arange(LANES) != 1  # NumPy spreads a NaN over both parts, and no other lane may get it
        for own, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(own[..., lanes], other[..., lanes], rtol=1e-12, equal_nan=False)
        seen.add(answer[1])
    assert seen == {False, True}


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda flow: pickle.loads(pickle.dumps(flow))])
def test_a_solver_that_has_been_used_can_be_copied(setting, copied):
    demand = setting.demand.at(np.arange(5))
    solved = setting.model.solve(*demand)
    np.testing.assert_array_equal(copied(setting.model).solve(*demand), solved)


def test_the_solver_takes_any_layout_and_type(setting):
    flow, (p_mw, q_mvar) = setting.model, (each.astype(np.float32) for each in setting.demand.at(np.arange(7)))
    buses, plain = np.array([30, 3, 17, 9, 21]), (p_mw.astype(float), q_mvar.astype(float))
    for changed in (np.asfortranarray, np.ndarray.tolist, lambda each: np.repeat(each, 2, axis=-1)[..., ::2]):
        np.testing.assert_array_equal(flow.solve(changed(p_mw), changed(q_mvar)), flow.solve(*plain))
        ours = flow.linearise(changed(p_mw[0]), changed(q_mvar[0]), changed(buses.astype(np.int32)))
        for own, other in zip(ours, flow.linearise(plain[0][0], plain[1][0], buses), strict=True):
            np.testing.assert_array_equal(own, other)


def test_a_kernel_runs_where_no_cache_can_be_written(tmp_path):
    """Files stand where the folders would be, since permissions do not stop root."""
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (tmp_path / "kernel.py").write_text(
        "from voltvar.runtime.compiled import compiled\n"
        "twice = compiled(lambda number: 2 * number)\n"
        "print(twice(21), twice.stats.cache_path)\n"
    )
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    said = subprocess.check_output([sys.executable, tmp_path / "kernel.py"], env=os.environ | nowhere, text=True)
    assert said == "42 None\n"
