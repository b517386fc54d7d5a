"""Jobs with many constraints. Each gives `(jaxpen.Problem, x0)`, where x0 is a vector."""

import jax.numpy as jnp
import numpy as np
import scipy.fft

import jaxpen as jp
from experiments.jobs import cart_pole

__all__ = ["cart_pole", "dense_qp", "entropy_balancing", "heated_plate", "loaded_plate"]


def _laplacian(field):
    """Five points, with zeros on the edge. It lacks the factor 1/h²."""
    padded = jnp.pad(field, 1)
    return padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:] - 4 * field


def _plate(side):
    """The spacing, the wanted temperature, and the heat balance of z = (temperature, heating)."""
    spacing = 1 / (side + 1)
    angles = np.pi * spacing * np.arange(1, side + 1)

    def balance(z):
        temperature, heating = z.reshape(2, side, side)
        return spacing**2 * (temperature**3 - heating) - _laplacian(temperature)

    return spacing, np.outer(np.sin(angles), np.sin(2 * angles)).ravel(), balance


def heated_plate(side=70):
    """Steer −Δy + y³ = u towards a target, with y ≤ 0.4 and |u| ≤ 30."""
    _, target, balance = _plate(side)

    def cost(z):
        temperature, heating = z.reshape(2, -1)
        return (jnp.sum((temperature - target) ** 2) + 1e-4 * jnp.sum(heating**2)) / 2

    bounds = np.repeat([-np.inf, -30], side**2), np.repeat([0.4, 30], side**2)
    return jp.Problem(cost, equality=balance, bounds=bounds), jnp.zeros(2 * side**2)


def loaded_plate(side=50, loads=100_000, modes=6):
    """The same plate under random loads, with a limit on the heat that it radiates on average.

    A load scales the temperature, and adds the linear response to a few waves of stray heat.
    """
    spacing, target, balance = _plate(side)
    orders = [(1 + k % 3, 1 + k // 3) for k in range(modes)]
    spectra = np.zeros((modes, side, side))
    for spectrum, (across, along) in zip(spectra, orders, strict=True):
        spectrum[across - 1, along - 1] = 0.05 / (across**2 + along**2)
    responses = scipy.fft.dstn(spectra, 1, axes=(1, 2)).reshape(modes, -1)
    draws = np.random.default_rng(0).normal(size=(loads, 1 + modes))

    def loaded(z, load):
        return z[: side**2] * (1 + 0.1 * load[0]) + load[1:] @ responses

    def cost(z, load):
        return (jnp.sum((loaded(z, load) - target) ** 2) + 1e-4 * jnp.sum(z[side**2 :] ** 2)) / 2

    def radiation(z, load):
        return spacing**2 * jnp.sum((1 + loaded(z, load)) ** 4) - 1.5

    problem = jp.Problem(
        jp.FiniteSum(cost, draws),
        equality=balance,
        inequality=jp.FiniteSum(radiation, draws),
        bounds=(np.repeat([-np.inf, -30], side**2), np.repeat([np.inf, 30], side**2)),
    )
    return problem, jnp.zeros(2 * side**2)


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
