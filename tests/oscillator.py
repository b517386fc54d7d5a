"""One plan of a predictive controller for Van der Pol's oscillator, and SciPy's answer to it."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxpen as jp

HORIZON, STEP, FLOOR = 12, 0.15, -0.25


def advance(state, force, numbers=jnp):
    return state + STEP * numbers.array(
        [(1 - state[1] ** 2) * state[0] - state[1] + force, state[0]]
    )


def problem_at(now, effort=0.5):
    def defects(plan):
        before = jnp.vstack([jnp.asarray(now), plan["x"][:-1]])
        return plan["x"] - jax.vmap(advance)(before, plan["u"])

    return jp.Problem(
        lambda plan: jnp.sum(plan["x"] ** 2) + effort * plan["u"] @ plan["u"],
        equality=defects,
        bounds=({"x": np.array([FLOOR, -np.inf]), "u": -1.0}, {"x": None, "u": 1.0}),
    )


def rest():
    return {"x": jnp.zeros((HORIZON, 2)), "u": jnp.zeros(HORIZON)}


def best_forces(now, effort=0.5):
    """By single shooting, in NumPy."""

    def states(forces):
        path = [np.asarray(now, float)]
        for force in forces:
            path.append(advance(path[-1], force, np))
        return np.array(path[1:])

    found = scipy.optimize.minimize(
        lambda forces: np.sum(states(forces) ** 2) + effort * forces @ forces,
        np.zeros(HORIZON),
        method="SLSQP",
        jac="3-point",
        bounds=[(-1, 1)] * HORIZON,
        constraints={"type": "ineq", "fun": lambda forces: states(forces)[:, 0] - FLOOR},
        options={"ftol": 1e-14, "maxiter": 300},
    )
    return found.x
