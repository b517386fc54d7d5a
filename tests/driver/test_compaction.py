"""Many names and many leaves reach the solver as a few arrays, and come back as they were."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpen as jp
from jaxpen._driver.compaction import Compaction
from jaxpen._problem.problem import labelled_terms
from jaxpen._problem.tracing import traced_problem

RANDOM = np.random.default_rng(0)
COUNT = 20
NAMES = [f"p{i}" for i in range(COUNT)]
TARGETS = {name: RANDOM.uniform(1, 3, (2,) * (i % 3)) for i, name in enumerate(NAMES)}
TABLE = RANDOM.normal(size=(100, 60))


def zeros():
    return {name: jnp.zeros(target.shape) for name, target in TARGETS.items()}


def in_balls(radii, extra=None):
    """Each leaf is drawn to its target, and held within a ball of its own."""
    balls = {
        name: lambda p, name=name, i=i: jnp.sum(p[name] ** 2) - radii[i] ** 2
        for i, name in enumerate(NAMES)
    }
    return jp.Problem(
        lambda p: sum(jnp.sum((p[name] - TARGETS[name]) ** 2) for name in NAMES),
        inequality=balls | (extra or {}),
        bounds=(None, dict.fromkeys(NAMES) | {"p0": 0.25}),
    )


def assert_in_balls(result, radii):
    assert result.success
    for name, radius in list(zip(NAMES, radii, strict=True))[1:]:
        length = np.linalg.norm(TARGETS[name])
        shrink = min(radius / length, 1)
        assert_allclose(result.params[name], shrink * TARGETS[name], atol=1e-5)
        assert_allclose(result.multipliers.inequality[name], 1 / shrink - 1, atol=1e-4)
        value = (shrink * length) ** 2 - radius**2
        assert_allclose(result.constraints.inequality[name], value, atol=1e-4)
    assert result.params["p0"] == 0.25
    assert_allclose(result.multipliers.bounds["p0"], 2 * (TARGETS["p0"] - 0.25), atol=1e-4)


def test_names_and_leaves_are_kept_and_new_numbers_compile_nothing(either_precision, compilations):
    radii = np.linspace(1, 4, COUNT)
    problem, start, seen = in_balls(radii), zeros(), []
    result = jp.solve(problem, start, callback=seen.append, record=[0])
    assert_in_balls(result, radii)
    assert set(seen[0].constraints.inequality) == set(result.recorded) == set(NAMES)
    assert result.params["p2"].dtype == either_precision
    compact = Compaction(traced_problem(problem, start), start)
    assert len(labelled_terms(compact.problem)) == 2 and compact.params.ndim == 1
    radii[:] = radii[::-1] + 0.1
    compilations.clear()
    assert_in_balls(jp.solve(problem, start), radii)
    assert not compilations


@pytest.mark.slow
def test_a_compiled_call_takes_traced_numbers(float32):
    radii = np.linspace(1, 4, COUNT)
    assert_in_balls(jax.jit(lambda radii: jp.solve(in_balls(radii), zeros()))(radii), radii)


def test_a_checkpoint_holds_the_users_leaves_and_resumes(tmp_path):
    radii, path = np.linspace(1, 4, COUNT), tmp_path / "run.npz"
    first = jp.solve(in_balls(radii), zeros(), max_iterations=3, checkpoint=path)
    with np.load(path) as file:
        assert_allclose(file["params/p2"], first.params["p2"])
    assert_in_balls(jp.solve(in_balls(radii), zeros(), checkpoint=path), radii)


def test_batched_operations_give_each_terms_value_and_slope():
    forms = [
        lambda x, i: x[i] * x[::-1][i] / (i + 1),
        lambda x, i: jax.nn.softplus(x[i : i + 6 : 2]) ** (1.5 + i % 2),
        lambda x, i: jnp.tanh(TABLE @ x)[i] + jnp.asarray(TABLE)[i] @ jnp.sin(x),
        lambda x, i: jnp.outer(x[i : i + 2], x[:3]).T + jnp.stack([x[0], 2.0 * i]),
        lambda x, i: jnp.where(x[i] > 0, jnp.exp(x[np.array([i, 7, 3])]), x[:3]).max(),
        lambda x, i: jax.lax.cond(x[i] > 0, jnp.log, jnp.cos, x[i]),
        lambda x, i: sum(x[j] * x[i] for j in range(12)) + jnp.concatenate([x[:2], x[i:]]).var(),
        lambda x, i: jax.lax.scan(lambda c, a: (jnp.sin(c + a), c), x[i], x[:4])[1],
    ]
    terms = {
        f"{n}.{i}": lambda x, form=form, i=i: form(x, i)
        for n, form in enumerate(forms)
        for i in range(8)
    }
    x = jnp.asarray(RANDOM.normal(size=60))
    compact = Compaction(traced_problem(jp.Problem(jnp.sum, terms), x), x)
    assert len(compact.problem.equality) < len(forms)

    def total(terms):
        def of(x):
            return sum(jnp.sin(term(x)).sum() for term in terms.values())

        return jax.jit(jax.value_and_grad(of))(x)

    for found, true in zip(total(compact.problem.equality), total(terms), strict=True):
        assert_allclose(found, true, rtol=1e-12)


def limits(change):
    terms = {f"c{i}": lambda x, i=i: change(x[i], i == 5) - 1 for i in range(9)}
    return jp.Problem(lambda x: jnp.sum((x - 3) ** 2), terms)


def test_a_member_with_no_derivative_is_named():
    result = jp.solve(limits(lambda a, is_bad: jnp.sqrt(a + 1.0 - is_bad)), jnp.zeros(9))
    assert result.status == jp.Status.NONFINITE
    assert 'derivative of equality["c5"] at' in result.message


def test_a_member_with_a_false_slope_is_named():
    problem = limits(lambda a, is_bad: a - 0.5 * is_bad * jax.lax.stop_gradient(a))
    result = jp.solve(problem, jnp.zeros(9), max_iterations=100)
    assert not result.success and result.message.startswith('equality["c5"]')


def test_a_member_that_reads_out_of_range_is_named():
    terms = {f"c{i}": lambda x, i=i: x[np.array([0, i + 4 * (i == 5)])].prod() for i in range(9)}
    with pytest.raises(IndexError, match=r'equality\["c5"\]'):
        jp.check(jp.Problem(jnp.sum, terms), jnp.ones(9))
