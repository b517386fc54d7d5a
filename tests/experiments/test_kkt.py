"""The benchmarks' referee, against closed forms and a general-purpose minimiser."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from experiments import kkt


def test_equalities_leave_the_tangential_gradient():
    at = kkt.point([0, 0, 0], [1, 3, 2], equality=([3, 6], [[1, 1, 0], [2, 2, 0]]))
    assert kkt.residuals(at) == pytest.approx((np.sqrt(6), np.sqrt(45)))


@pytest.mark.parametrize(
    ("slope", "slack", "expected"),
    [(-2, 0, 0), (2, 0, 2), (-2, 0.75, 1.2), (-2, 1e20, 2)],
    ids=["pressing", "pulling away", "near", "far"],
)
def test_a_bound_and_an_inequality_agree_with_the_closed_form(slope, slack, expected):
    for at in (
        kkt.point([0], [slope], inequality=([-slack], [[1]])),
        kkt.point([0], [slope], bounds=(-np.inf, slack)),
        kkt.point([0], [-slope], bounds=(-slack, np.inf)),
    ):
        assert kkt.residuals(at) == pytest.approx((expected, 0))


def test_a_fixed_variable_is_stationary_whatever_its_slope():
    assert kkt.residuals(kkt.point([1, 1], [5, -5], bounds=(1, 1))) == (0, 0)


def test_violation_counts_each_kind_and_ignores_slack():
    at = kkt.point(
        [3, 0], [0, 0], equality=([-1], [[1, 0]]), inequality=([2, -9], np.eye(2)), bounds=(-1, 1)
    )
    assert kkt.violation(at) == pytest.approx(3)
    assert not kkt.passes(at, 2.9)
    assert kkt.passes(at, 3.1)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_point_that_is_not_finite_never_passes(bad):
    assert not kkt.passes(kkt.point([0], [bad], bounds=(0, 0)), 1e9)
    assert not kkt.passes(kkt.point([0], [0], inequality=([-bad], [[1]])), 1e9)


def test_given_multipliers_cannot_have_the_wrong_sign():
    at = kkt.point([0], [2], inequality=([0], [[1]]))
    assert kkt.residuals(at, ([], [-2])).stationarity == pytest.approx(2)


@pytest.mark.parametrize("seed", range(40))
def test_stationarity_is_the_least_squares_minimum(seed):
    rng = np.random.default_rng(seed)
    n, gradient = 6, rng.normal(size=6)
    c_jacobian, h_jacobian = rng.normal(size=(2, n)), rng.normal(size=(3, n))
    h, below, above = (rng.exponential(size=k) * rng.integers(2, size=k) for k in (3, n, n))
    at = kkt.point(
        np.zeros(n),
        gradient,
        equality=(np.zeros(2), c_jacobian),
        inequality=(-h, h_jacobian),
        bounds=(-below, above),
    )
    normals = np.vstack([c_jacobian, h_jacobian, -np.eye(n), np.eye(n)]).T
    matrix = np.vstack([normals, np.diag(np.concatenate([[0, 0], h, below, above]))])
    target = np.pad(-gradient, (0, normals.shape[1]))
    signs = np.r_[-np.inf, -np.inf, np.zeros(3 + 2 * n)]
    fit = lsq_linear(matrix, target, (signs, np.inf), method="bvls", tol=1e-14, max_iter=500)
    assert kkt.residuals(at).stationarity == pytest.approx(np.linalg.norm(fit.fun), abs=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_a_planted_solution_passes_despite_duplicated_and_badly_scaled_rows(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(4, 7))
    gradient = -np.array([-3, 2, 1, 5]) @ rows + np.eye(7)[0]
    rows = rows * 10.0 ** rng.integers(-8, 9, (4, 1))
    constraints = {
        "equality": (np.zeros(3), rows[[0, 1, 1]]),
        "inequality": (np.zeros(4), rows[[2, 3, 3, 0]]),
        "bounds": (np.r_[0, np.full(6, -1)], np.inf),
    }
    assert kkt.passes(kkt.point(np.zeros(7), gradient, **constraints), 1e-10)
    assert not kkt.passes(kkt.point(np.zeros(7), -gradient, **constraints), 1e-3)


def test_nearly_opposite_normals_get_accurate_multipliers():
    # Near the cusp of Hock and Schittkowski's problem 13, the residual is 2/3 of the distance.
    gap = 1e-6
    cusp = ([-(gap**3)], [[3 * gap**2, 1.0]])
    at = kkt.point([1 - gap, 0.0], [-2.0, 0.0], inequality=cusp, bounds=(0, np.inf))
    assert kkt.residuals(at).stationarity == pytest.approx(2 * gap / 3, rel=0.01)


def test_an_inequality_with_no_slope_balances_nothing():
    row = [0], [[np.nan]]
    assert kkt.residuals(kkt.point([0], [0], inequality=row)) == (0, 0)
    assert kkt.residuals(kkt.point([0], [2], inequality=row)).stationarity == pytest.approx(2)
