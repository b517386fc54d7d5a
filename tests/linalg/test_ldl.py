"""Both schedules and both orders of the sparse LDLᵀ, against NumPy's dense algebra."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxpen._base.sparse_rows import Pattern, SparseRows
from jaxpen._linalg import ldl
from jaxpen._linalg.elimination import Elimination


def quasi_definite(seed, n, m, density):
    random = np.random.default_rng(seed)
    scattered = random.normal(size=(n + m, n + m)) * (random.random((n + m, n + m)) < density)
    matrix = np.triu(scattered, 1) + np.triu(scattered, 1).T
    signs = np.repeat([1, -1], [n, m])
    return matrix + np.diag(signs * (1 + np.abs(matrix).sum(1))), random.normal(size=n + m)


@settings(max_examples=6)
@given(st.integers(0, 99), st.integers(1, 30), st.integers(0, 20), st.sampled_from([0, 0.1, 1]))
@pytest.mark.parametrize("in_parallel", [False, True])
def test_a_batch_is_solved_and_its_inertia_counted(in_parallel, seed, n, m, density):
    matrix, right = quasi_definite(seed, n, m, density)
    upper = Pattern(np.triu(matrix) != 0)
    plan, weights = Elimination(upper, in_parallel), np.array([1.0, 3.0])

    def solve(weight):
        factor = ldl.factor_ldl(plan, weight * matrix[upper.rows, upper.columns])
        return ldl.solve_ldl(plan, factor, right), (factor[plan.starts[:-1]] < 0).sum()

    with pytest.MonkeyPatch.context() as patch:
        if in_parallel:
            # A CPU would not choose the accelerators' schedule.
            patch.setattr(ldl, "_factor", ldl._factor_by_levels)
            patch.setattr(ldl, "_solve", ldl._solve_by_levels)
        found, negative = jax.jit(jax.vmap(solve))(weights)
    np.testing.assert_allclose(weights[:, None] * found @ matrix, [right, right], atol=1e-12)
    assert negative.tolist() == [m, m]


def test_a_band_has_a_low_tree_on_an_accelerator():
    band = Pattern(scipy.sparse.diags_array([1.0] * 4, offsets=range(4), shape=(4000, 4000)))
    serial, parallel = Elimination(band, False), Elimination(band, True)
    assert serial.levels.max() > 1000 and parallel.levels.max() < 50
    assert parallel.updates < 5 * serial.updates


def test_the_cpus_loops_are_one_kernel_each_and_copy_no_array():
    """Otherwise a factorisation is far slower, or takes time in the square of its size."""
    if jax.default_backend() != "cpu":
        pytest.skip("concerns the CPU's schedule")
    band = Pattern(scipy.sparse.diags_array([1.0] * 3, offsets=range(3), shape=(500, 500)))
    plan = Elimination(band, False)
    solve = jax.jit(lambda a, b: ldl.solve_ldl(plan, ldl.factor_ldl(plan, a), b))
    code = solve.lower(np.ones(band.size), np.ones(500)).compile().as_text()
    assert code.count("xla_cpu_small_call") == code.count(" while(") == 3
    loops = code[: code.index("ENTRY")].splitlines()
    assert not [line for line in loops if " copy(" in line and "[] copy(" not in line]


@settings(max_examples=5)
@given(st.integers(0, 99), st.integers(1, 80), st.sampled_from([0.0, 0.05, 0.5]))
def test_traced_products_are_the_dense_ones_whatever_the_rows_lengths(seed, m, density):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(m, 70)) * (random.random((m, 70)) < density)
    matrix[0] = random.normal(size=70)
    pattern, left, right = Pattern(matrix != 0), random.normal(size=m), random.normal(size=70)

    def products(matrix):
        return matrix @ right, left @ matrix, abs(matrix).max(0), abs(matrix).max(1)

    found = jax.jit(products)(SparseRows(pattern, matrix[pattern.rows, pattern.columns]))
    for mine, true in zip(found, products(matrix), strict=True):
        np.testing.assert_allclose(mine, true, atol=1e-13)
