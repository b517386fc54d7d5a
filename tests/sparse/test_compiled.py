"""Sparse problems under `jit`, `vmap`, `scan`, `sweep`, `grad` and `export`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxpen as jp
from jaxpen._base.sparse_rows import Pattern
from jaxpen._nlp.sparse.problem import SparseProblem, with_structure
from jaxpen._problem.tracing import traced_problem
from tests.oscillator import advance, best_forces, problem_at, rest


@pytest.mark.slow
def test_a_batch_of_warm_loops_takes_the_steps_of_plain_calls_and_has_its_gradient(float32):
    """One program serves all, since each takes many seconds to compile."""
    states = np.array([[0.0, 1.0], [0.3, -0.6], [-2.0, 0.0]], np.float32)
    first = jp.solve(problem_at(states[0]), rest())

    def cost(effort, now):
        def control(carry, _):
            now, plan, multipliers = carry
            result = jp.solve(problem_at(now, effort), plan, multipliers=multipliers)
            now = advance(now, result.params["u"][0])
            return (now, result.params, result.multipliers), (now @ now, result)

        costs, runs = jax.lax.scan(control, (now, first.params, first.multipliers), length=3)[1]
        return costs.sum(), (runs.success, runs.iterations[0], runs.params["u"][0])

    def true_cost(effort):
        path = [np.array([0.0, 1.0])]
        for _ in range(3):
            path.append(advance(path[-1], best_forces(path[-1], effort)[0], np))
        return np.sum(np.square(path[1:]))

    batch = jax.jit(jax.vmap(jax.value_and_grad(cost, has_aux=True), (None, 0)))
    (found, (successes, iterations, forces)), slopes = batch(8.0, states)
    assert successes[:2].all() and not successes[2, 0] and forces.dtype == np.float32
    for run, now in enumerate(states[:2]):
        plain = jp.solve(problem_at(now, 8.0), first.params, multipliers=first.multipliers)
        assert iterations[run] == plain.iterations
        np.testing.assert_allclose(forces[run], best_forces(now, 8.0), atol=2e-5)
    assert found[0] == pytest.approx(true_cost(8.0), rel=1e-6)
    assert slopes[0] == pytest.approx((true_cost(8.1) - true_cost(7.9)) / 0.2, rel=2e-3)


def test_a_sweep_of_thousands_of_rows_with_index_arrays_and_a_sampled_cost():
    """Neighbours on a shuffled chain are equal, so every parameter is the table's mean."""
    random = np.random.default_rng(0)
    chain, table = random.permutation(3000), random.normal(2, 1, 2000)
    problem = jp.Problem(
        jp.FiniteSum(lambda x, row: (x[0] - row) ** 2, table),
        equality=lambda x: x[chain[1:]] - x[chain[:-1]],
    )
    keys = jax.random.split(jax.random.key(0), 3)
    runs = jp.sweep(problem, jnp.zeros(3000), keys)
    assert runs.success.all()
    assert runs.iterations[0] == jp.solve(problem, jnp.zeros(3000), key=keys[0]).iterations
    np.testing.assert_allclose(runs.params, table.mean(), rtol=1e-6)


def test_it_is_exported_for_every_platform_without_a_callback():
    solve = jax.jit(jax.vmap(lambda now: jp.solve(problem_at(now), rest()).params))
    code = jax.export.export(solve, platforms=("cpu", "cuda"))(np.zeros((2, 2))).mlir_module()
    assert "custom_call" not in code


@pytest.mark.parametrize("second", [False, True], ids=["Jacobian", "Hessian"])
def test_a_pattern_that_misses_an_entry_gives_nan(second):
    start = jax.tree.map(jnp.ones_like, rest())
    problem = with_structure(traced_problem(problem_at((0.0, 1.0)), start), start)
    objective, patterns = problem.structure.patterns
    wrong = list(patterns)
    wrong[second] = Pattern(scipy.sparse.eye_array(*patterns[second].shape))

    def derivative(patterns):
        structure = problem.structure._replace(patterns=(objective, tuple(patterns)))
        flat = SparseProblem(dataclasses.replace(problem, structure=structure), start)
        x, runs = flat.flatten(start), np.ones(2, np.int32)
        if second:
            return flat.hessians.at(x, jnp.ones(flat.m), runs, x).matrix.entries
        return flat.unsampled_linearizations(x)[1].jacobian.entries

    right, missed = jax.jit(lambda: (derivative(patterns), derivative(wrong)))()
    assert np.isfinite(right).all() and np.isnan(missed).all()


def test_a_large_problem_whose_indices_are_traced_is_refused_with_the_remedy():
    def solve(chain):
        return jp.solve(jp.Problem(lambda x: x @ x, lambda x: x[chain] - 1), jnp.zeros(9000))

    with pytest.raises(ValueError, match=r"8,000 constraints.*NumPy"):
        jax.jit(solve)(np.arange(8000))


def test_a_large_problem_that_is_held_to_float32_names_the_plain_call(float32):
    problem = jp.Problem(lambda x: x @ x, lambda x: jnp.diff(x).astype(np.float32) - 1)
    with pytest.raises(ValueError, match=r"1,999 constraints.*float32.*plain call"):
        jp.solve(problem, jnp.zeros(2000), jit=True)
