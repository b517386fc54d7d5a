"""Least squares with a mean held at zero, whose solution NumPy gives, on data in any form."""

import jax
import numpy as np
from scipy import sparse

import jaxpen as jp

KEY, COLUMNS = jax.random.key(0), 6
START = np.zeros(COLUMNS)

_random = np.random.default_rng(0)
# Mostly zeros, with empty rows and a few full ones.
X = _random.normal(1, 1, (1203, COLUMNS)) * (_random.random((1203, COLUMNS)) < 0.25)
X[::100] = _random.normal(size=X[::100].shape)
Y = X @ np.arange(COLUMNS) + _random.normal(size=len(X))
WEIGHTS = _random.random(len(X)) * (np.arange(len(X)) % 3 > 0)
CSR = sparse.csr_array(X)


def squared_error(w, row):
    return (row[0] @ w - row[1]) ** 2


def score(w, row):
    return row @ w


def problem_of(X=X, y=Y, weights=WEIGHTS):
    return jp.Problem(jp.FiniteSum(squared_error, (X, y), weights=weights), jp.FiniteSum(score, X))


def solution_of(X=X, y=Y, weights=WEIGHTS):
    weighted, normal = X.T * weights, X.mean(0)[None]
    system = np.block([[weighted @ X, normal.T], [normal, np.zeros((1, 1))]])
    return np.linalg.solve(system, np.append(weighted @ y, 0))[:-1]


def assert_solves(problem, **options):
    result = jp.solve(problem, START, key=KEY, **options)
    assert result.success
    np.testing.assert_allclose(result.params, solution_of(), atol=1e-5)
    return result


class Sliced:
    """The least that an array on disk offers. It notes its reads, and fails while `is_broken`."""

    def __init__(self, array):
        self._array, self.shape, self.dtype = array, array.shape, array.dtype
        self.reads, self.is_broken = [], False

    def __getitem__(self, rows):
        if self.is_broken:
            raise RuntimeError("the share is gone")
        assert rows.step is None
        self.reads.append((rows.start, rows.stop))
        return self._array[rows].copy()
