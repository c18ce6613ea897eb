"""Code on rows gives each row what it would get alone."""

import numpy as np
import pytest

from voltvar.grid.limits import Limits
from voltvar.runtime.rows import each_row, joined, on_rows, selected, times_looked_up

VALUES = np.arange(8.0).reshape(4, 2)


@pytest.mark.parametrize("chosen", [[], [1, 3], [0, 1, 2, 3]])
def test_only_the_chosen_rows_are_worked_on(chosen):
    is_chosen, seen = np.isin(np.arange(4), chosen)[:, None], []

    def widened(limits):
        seen.extend(limits.lowest[:, 0] / 2)
        return Limits(limits.lowest - limits.highest, limits.lowest)

    found = on_rows(is_chosen, widened, Limits(VALUES, np.ones(2)), otherwise=Limits(VALUES, np.zeros(2)))
    assert seen == chosen
    np.testing.assert_array_equal(found.lowest, VALUES - is_chosen)
    np.testing.assert_array_equal(found.highest + 0 * VALUES, VALUES * is_chosen)


def test_an_array_with_one_axis_is_shared_by_all_rows():
    found = each_row(lambda limits, factor: factor * limits.span, Limits(VALUES, np.array([10.0, 20.0])), 2)
    np.testing.assert_array_equal(found, 2 * ([10, 20] - VALUES))


def test_rows_that_were_split_join_again():
    record = Limits(VALUES, None)
    whole = joined([selected(record, slice(0, 1)), selected(record, slice(1, 4))])
    assert whole.highest is None and (whole.lowest == VALUES).all()


def test_each_row_meets_its_own_matrix():
    matrices, index = np.random.default_rng(0).normal(size=(3, 2, 5)), np.array([[2], [0], [2], [1]])
    expected = np.einsum("ri,rij->rj", VALUES, matrices[index[:, 0]])
    np.testing.assert_allclose(times_looked_up(index, VALUES, matrices), expected)
