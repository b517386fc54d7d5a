"""Jobs with many constraints. Each gives a `jaxpen.Problem` and its start."""

import jax.numpy as jnp
import numpy as np

import jaxpen as jp
from examples.loaded_plate import balance, target
from examples.loaded_plate import plate as loaded_plate
from examples.lunar_landing import landing as lunar_landing
from experiments.jobs import cart_pole

__all__ = [
    "cart_pole",
    "dense_qp",
    "entropy_balancing",
    "heated_plate",
    "loaded_plate",
    "lunar_landing",
]


def heated_plate(side=70):
    """Steer −Δy + y³ = u towards a target, with y ≤ 0.4 and |u| ≤ 30."""

    def cost(p):
        missed = p["temperature"] - target(side)
        return (jnp.sum(missed**2) + 1e-4 * jnp.sum(p["heating"] ** 2)) / 2

    bounds = {"temperature": None, "heating": -30.0}, {"temperature": 0.4, "heating": 30.0}
    start = dict.fromkeys(bounds[0], jnp.zeros((side, side)))
    return jp.Problem(cost, equality=balance, bounds=bounds), start


def entropy_balancing(folder):
    """Weights for the bank's 4,000 refusers, with the subscribers' means of 13 raw columns."""
    import pandas as pd

    table = pd.read_csv(folder / "bank.csv", sep=";")
    numbers = table[["age", "balance", "duration", "campaign", "pdays"]].astype(float)
    kinds = pd.get_dummies(table[["marital", "housing", "education"]], drop_first=True, dtype=float)
    columns = np.column_stack([numbers, kinds, numbers[["age", "balance"]] ** 2])
    subscribed = table["y"].to_numpy() == "yes"
    others, wanted = columns[~subscribed], columns[subscribed].mean(0)
    problem = jp.Problem(
        lambda w: jnp.sum(w * jnp.log(len(others) * w)),
        equality=lambda w: jnp.append(w @ others - wanted, w.sum() - 1),
        bounds=(1e-12, np.inf),
    )
    return problem, jnp.full(len(others), 1 / len(others))


def dense_qp(size=1000):
    """A convex QP with as many random inequalities as variables. About half are active."""
    random = np.random.default_rng(0)
    root, normals = random.normal(size=(2, size, size)) / np.sqrt(size)
    hessian, slope = root.T @ root + 0.1 * np.eye(size), random.normal(size=size)
    limits = random.uniform(0, 1, size)
    problem = jp.Problem(
        lambda x: x @ (hessian @ x / 2 + slope), inequality=lambda x: normals @ x - limits
    )
    return problem, jnp.zeros(size)
