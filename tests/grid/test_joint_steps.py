import numpy as np
import pytest

from voltvar.grid.optimise.joint_steps import joint_steps
from voltvar.grid.solver.load_laws import CONSTANT, HIGHEST, LOWEST, P_E, P_R, P_Z, Q_E, LawSeries, load_factors
from voltvar.grid.zones import is_in_reach


def test_a_step_is_undone_behind_the_next_regulator():
    substation, regulator, bank = [0.012, 0.012, 0.012], [0.0, 0.006, 0.006], [0.0, 0.0, 0.001]
    moves = joint_steps(np.array([substation, regulator, bank]), is_tap=np.array([True, True, False]))
    assert moves.tolist() == [[-1, 2, 0], [1, -2, 0]]
    reversed_regulator = joint_steps(np.array([substation, np.negative(regulator)]), np.array([True, True]))
    assert reversed_regulator.tolist() == [[-1, -2], [1, 2]]


def test_regulators_side_by_side_need_no_joint_step():
    assert joint_steps(0.006 * np.eye(3), np.ones(3, bool)).shape == (0, 3)


def test_a_bus_ahead_of_the_first_regulator_is_out_of_reach_unless_a_bank_moves_it():
    regulator, bank = [-0.0001, -0.0001, 0.006], [0.0, 0.004, 0.004]
    assert is_in_reach(np.array([regulator, bank]), is_tap=np.array([True, False])).tolist() == [False, True, True]
    assert is_in_reach(np.array([bank]), is_tap=np.array([False])).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_laws_polynomials_are_exact_within_their_reach(seed):
    rng = np.random.default_rng(seed)
    laws = np.tile(CONSTANT, (50, 1))
    laws[:, [P_E, Q_E]] = np.column_stack([rng.uniform(-3, 6, 50), rng.integers(-3, 6, 50)])
    laws[:, P_Z] = rng.random(50)
    laws[:, P_R] = 1 - laws[:, P_Z]
    laws[:25, [LOWEST, HIGHEST]] = 0.95, 1.05
    series = LawSeries.of(laws)
    assert (series.highest_pu >= 1.05).all() and (series.lowest_pu <= 0.95).all()
    for vm_pu in (series.lowest_pu, series.highest_pu):
        found = [np.polyval(coefficients.T, vm_pu - 1) for coefficients in (series.on_p, series.on_q)]
        np.testing.assert_allclose(found, load_factors(vm_pu, laws), rtol=0, atol=3e-12)
