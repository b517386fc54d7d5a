"""Terms whose rows or draws jump are solved, and their values stay their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxpen as jp
from jaxpen._problem.box import Box
from jaxpen._problem.interpolation import Lattice, interpolate
from jaxpen._problem.relaxation import call_relaxed
from jaxpen._problem.traced import trace

KEY = jax.random.key(0)


def priced(cost=4.0, worth=10.0, most_sold=None):
    def buyer(key):
        return worth * jnp.exp(0.4 * jax.random.normal(key))

    limit = most_sold and jp.Expectation(lambda price, value: (value > price) - most_sold, buyer)
    loss = jp.Expectation(lambda price, value: jnp.where(value > price, cost - price, 0), buyer)
    return jp.Problem(loss, inequality=limit, bounds=(0, None))


def minimize(loss, *bounds):
    return optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-9}).x


def best_price(cost=4.0, worth=10.0):
    return minimize(lambda p: (cost - p) * stats.norm.sf(np.log(p / worth) / 0.4), 1, 30)


def test_a_price_has_its_derivatives_by_the_term_and_by_the_sampler(float32):
    def solve(*inputs):
        result = jp.solve(priced(*inputs), 5.0, key=KEY)
        return result.params, result

    slopes, result = jax.grad(solve, (0, 1), has_aux=True)(4.0, 10.0)
    assert result.success and "draws of objective jump" in result.message
    assert result.params == pytest.approx(best_price(), rel=0.005)
    moved = np.array([best_price(4.01), best_price(4, 10.01)])
    np.testing.assert_allclose(slopes, (moved - best_price()) / 0.01, rtol=0.02)
    near, far = (jp.check(priced(), p, key=jax.random.key(1)) for p in (best_price(), 11.0))
    assert near.stationarity < 0.01 and far.stationarity == pytest.approx(0.209, abs=0.01)


def test_a_jumping_limit_is_met_and_its_run_resumes(tmp_path):
    problem, path = priced(most_sold=0.3), tmp_path / "run.npz"
    first = jp.solve(problem, 5.0, key=KEY, checkpoint=path, max_iterations=6)
    result = jp.solve(problem, 5.0, key=KEY, checkpoint=path)
    assert not first.success and result.success
    assert result.params == jp.solve(problem, 5.0, key=KEY).params
    assert result.params == pytest.approx(10 * np.exp(0.4 * stats.norm.isf(0.3)), rel=0.003)


@pytest.mark.slow
def test_compiled_runs_smooth_a_jump_and_leave_a_join():
    def solve(fee):
        def cost(x, z):
            return x**2 / 2 + jnp.where(z > x, z - x + fee, 0)

        return jp.solve(jp.Problem(jp.Expectation(cost, jax.random.normal)), 0.0, key=KEY)

    def best(fee):
        return optimize.brentq(lambda x: x - stats.norm.sf(x) - fee * stats.norm.pdf(x), 0, 5)

    runs = jax.vmap(solve)(jnp.array([0.0, 5.0]))
    assert runs.success.all()
    np.testing.assert_allclose(runs.params, [best(0), best(5)], rtol=0.01)
    assert ["jump" in jax.tree.map(lambda a, n=n: a[n], runs).message for n in (0, 1)] == [0, 1]


def test_a_discrete_choice_is_solved_on_a_scale_far_below_its_size():
    def solve(centre):
        def loss(bid, key):
            rival = centre + jax.random.normal(key)
            return (995 - bid) * jnp.argmax(jnp.array([bid, rival]))

        result = jp.solve(jp.Problem(jp.Expectation(loss, lambda key: key)), 998.0, key=KEY)
        return result.params, result.success

    def best(centre):
        return minimize(lambda bid: (995 - bid) * stats.norm.sf(bid - centre), 995, 1002)

    (bid, success), slope = jax.value_and_grad(solve, has_aux=True)(1000.0)
    assert success and bid == pytest.approx(best(1000), abs=0.05)
    assert slope == pytest.approx((best(1000.01) - best(1000)) / 0.01, rel=0.15)


@pytest.mark.parametrize("outer", [None, lambda price, excess: excess])
def test_a_table_is_smoothed_and_its_own_rows_meet_the_limit(outer, float32):
    values = 10 * np.exp(0.4 * np.random.default_rng(0).normal(size=2000))
    problem = jp.Problem(
        jp.FiniteSum(lambda price, value: (4 - price) * (value > price), values),
        inequality=jp.FiniteSum(lambda price, value: (value > price) - 0.3, values, outer=outer),
    )
    result = jp.solve(problem, 5.0, key=KEY)
    sold = np.mean(values > float(result.params))
    assert result.success and "smoothed problem" in result.message and 0.29 < sold <= 0.3
    assert result.objective == pytest.approx((4 - float(result.params)) * sold, rel=1e-5)
    assert result.constraints.inequality == pytest.approx(sold - 0.3, abs=1e-6)


ROWS = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
SHORTAGE = minimize(lambda x: x**2 / 2 + 5 * stats.norm.sf(x), 0, 5)


@pytest.mark.parametrize(
    ("term", "start", "best"),
    [
        (jp.FiniteSum(lambda x, r: r > x, ROWS, outer=lambda x, p: 5 * p + x**2 / 2), 0, SHORTAGE),
        (jp.Expectation(lambda p, k: p**2 - jax.random.bernoulli(k, p), lambda k: k), 0.3, 0.5),
        # At the start no buyer is near.
        (jp.Expectation(lambda p, value: -p * (value > p), jax.random.uniform), 3, 0.5),
    ],
)
def test_other_kinds_of_jump(term, start, best):
    result = jp.solve(jp.Problem(term), float(start), key=KEY)
    assert result.success and result.params == pytest.approx(best, rel=0.01)


def _logic(x, z):
    count = jnp.minimum((z > x).sum() + 2 * jnp.any((z < x - 1) & ~(z < -2)), 3)
    return jnp.where(z[0] >= x, count, jnp.floor(x * z[1]) + jnp.sign(x - z[2]))


_traced = trace(_logic, 0.0, np.zeros(3))
_relaxed = jax.jit(lambda x, z: call_relaxed(_traced, jnp.full(9, 1e-9), x, z)[0])


@given(st.integers(0, 1000))
def test_away_from_its_steps_a_relaxed_function_is_exact(seed):
    x, *z = 2 * np.random.default_rng(seed).normal(size=4)
    assert _relaxed(x, np.array(z)) == pytest.approx(_logic(x, np.array(z)))


def test_the_lattice_has_a_quadratics_derivatives_and_stays_in_bounds():
    hessian, box = np.array([[2.0, 1], [1, 4]]), Box(np.zeros(2), np.full(2, 9.0))

    def quadratic(_, x):
        return jnp.where((x >= 0).all(), x @ hessian @ x / 2, np.nan)[None]

    def mean(x):
        # A compiled run has it within a branch.
        def of_draw(shifts):
            lattice = Lattice(np.full(2, 0.1), shifts, box)
            return jax.lax.cond(
                x[1] > 0, lambda: interpolate(quadratic, (), lattice, x), lambda: x[:1]
            )

        return jax.vmap(of_draw)(jax.random.uniform(KEY, (2**14, 2))).mean()

    expand = jax.jit(lambda x: (jax.grad(mean)(x), jax.hessian(mean)(x)))
    for x in (np.array([1.0, 2]), np.array([0.0, 2])):
        slope, curvature = expand(x)
        np.testing.assert_allclose(slope, hessian @ x, atol=0.1 if x[0] == 0 else 0.005)
        np.testing.assert_allclose(curvature, hessian, atol=0.7 if x[0] == 0 else 0.1)
