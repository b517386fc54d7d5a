"""Small programmes that are solved many times. The dynamics also take CasADi's symbols."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxpen as jp
from experiments.jobs import cart_rates

TRACK, MOST_FORCE, SWING_SECONDS = 2.0, 20.0, 2.0
HORIZON, PLANT_STEP, LEAST_SPEED, LOOP_STEPS = 20, 0.1, -0.25, 100
LOOP_COST = 18.329848  # IPOPT
BUILDING, FREIGHT = np.array([2, 2.5, 3]), np.array([[1, 2, 3, 4], [3, 1, 2, 3], [4, 3, 1.5, 1]])


def swing_up(intervals, position):
    """A cart-pole that must end upright at `position`, by trapezoidal collocation."""
    step, upright = SWING_SECONDS / intervals, jnp.array([position, np.pi, 0, 0])

    def defects(plan):
        rates = jax.vmap(cart_rates)(plan["states"], plan["forces"])
        return jnp.diff(plan["states"], axis=0) - step * (rates[1:] + rates[:-1]) / 2

    most = {"states": np.array([TRACK, np.inf, np.inf, np.inf]), "forces": MOST_FORCE}
    problem = jp.Problem(
        lambda plan: jnp.trapezoid(plan["forces"] ** 2, dx=step),
        equality={
            "motion": defects,
            "at rest": lambda plan: plan["states"][0],
            "upright": lambda plan: plan["states"][-1] - upright,
        },
        bounds=(jax.tree.map(np.negative, most), most),
    )
    line = np.linspace(0, 1, intervals + 1)[:, None] * upright
    return problem, {"states": line, "forces": jnp.zeros(intervals + 1)}


def move_oscillator(state, force, stack=jnp.stack):
    """One classical Runge-Kutta step of Van der Pol's equation. The state is (speed, position)."""
    slopes = [0 * state]
    for share in (0, 0.5, 0.5, 1):
        at = state + share * PLANT_STEP * slopes[-1]
        slopes.append(stack([(1 - at[1] ** 2) * at[0] - at[1] + force, at[0]]))
    return state + PLANT_STEP * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6


def plan_oscillator(now, effort=0.5):
    def defects(plan):
        earlier = jnp.concatenate([now[None], plan["states"][:-1]])
        return plan["states"] - jax.vmap(move_oscillator)(earlier, plan["forces"])

    lower = {"states": np.array([LEAST_SPEED, -np.inf]), "forces": -1.0}
    problem = jp.Problem(
        lambda plan: jnp.sum(plan["states"] ** 2) + effort * jnp.sum(plan["forces"] ** 2),
        equality=defects,
        bounds=(lower, {"states": None, "forces": 1.0}),
    )
    return problem, {"states": jnp.zeros((HORIZON, 2)), "forces": jnp.zeros(HORIZON)}


def close_loop(effort):
    """Return the loop's cost, with each plan's iterations and success. The first has no guess."""

    def control(carry, _):
        now, plan, multipliers = carry
        result = jp.solve(plan_oscillator(now, effort)[0], plan, multipliers=multipliers)
        force = result.params["forces"][0]
        now, found = move_oscillator(now, force), (result.params, tuple(result.multipliers))
        shifted = jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), found)
        return (now, *shifted), (now @ now + 0.1 * force**2, result.iterations, result.success)

    now = jnp.array([0.0, 1.0])
    zeros = plan_oscillator(now)[1]
    start = now, zeros, (zeros["states"], None, zeros)
    costs, *others = jax.lax.scan(control, start, length=LOOP_STEPS)[1]
    return costs.sum(), others


def draw_demands(scenarios):
    return 10 * np.exp(0.3 * np.random.default_rng(0).normal(size=(scenarios, 4)))


def depots(scenarios):
    """Three capacities, and then for each scenario the shipments to four towns."""

    def total_cost(capacities, demand):
        def shipping_cost(loads):
            unmet = demand - loads.sum(0)
            return jnp.sum(FREIGHT * loads + 0.05 * loads**2) + 2 * unmet @ unmet

        second_stage = jp.Problem(
            shipping_cost, inequality=lambda loads: loads.sum(1) - capacities, bounds=(0.0, None)
        )
        return BUILDING @ capacities + jp.solve(second_stage, jnp.ones(FREIGHT.shape)).objective

    problem = jp.Problem(jp.FiniteSum(total_cost, draw_demands(scenarios)), bounds=(1.0, None))
    return problem, jnp.full(3, 10.0)


@dataclasses.dataclass(frozen=True)
class ScatteredStart:
    """`Auto`, from a start that the key moves by anything from 0.001 to 100."""

    def init(self, problem, params, key):
        near, along = jax.random.split(key)
        distance = 10 ** jax.random.uniform(near, minval=-3, maxval=2)
        start = params + distance * jax.random.normal(along, params.shape)
        return jp.Auto().init(problem, start, key)

    def step(self, problem, state):
        return jp.Auto().step(problem, state)


def valley():
    """Rosenbrock's in six parameters, of which the first two are equal, and its solution."""
    problem = jp.Problem(
        lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        equality=lambda x: x[0] - x[1],
    )
    return problem, jnp.ones(6)
