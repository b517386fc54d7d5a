"""The proof that a term is affine, against the definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpen._problem.traced import trace
from jaxpen._terms.affine import is_affine

ROW = np.array([[1.0, -2.0, 0.5], [3.0, 0.25, -1.0]])


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, dx: (straight_through(*x), *dx))

AFFINE = {
    "product": lambda x, a: a @ x - jnp.exp(a[:, 0]),
    "mean": lambda x, a: jnp.mean(x * a[0]) / 3 + 1,
    "indexing": lambda x, a: x[jnp.argmax(a[0])] - x[jnp.array([2, 0])] + jnp.diff(x),
    "mask from data": lambda x, a: jnp.where(a[0] > 0, x, 2.0).cumsum(),
    "layout": lambda x, a: jnp.stack([*jnp.split(x[::-1], 3), x[:1]]).T,
    "jitted": lambda x, a: jax.jit(lambda x, a: (x + 1, a**2))(x, a)[1] @ x,
    "convolution": lambda x, a: jnp.convolve(x, a[0]),
    "constant": lambda x, a: a.sum(),
}
NOT_AFFINE = {
    "autocorrelation": lambda x, a: jnp.convolve(x, x),
    "square": lambda x, a: x @ x,
    "product of parts": lambda x, a: (a @ x)[0] * x[1],
    "divisor": lambda x, a: a[0] / x,
    "jitted": lambda x, a: jax.jit(jnp.tanh)(x),
    "kink": lambda x, a: jnp.where(x > 0, x, 0),
    # Each of these has a constant Jacobian.
    "jump": lambda x, a: x + jnp.sign(x),
    "stopped gradient": lambda x, a: x + jax.lax.stop_gradient(x**2),
    "custom derivative": lambda x, a: straight_through(x),
    "index": lambda x, a: a[0, x[0].astype(int)],
    "rounding": lambda x, a: x.astype(jnp.bfloat16).astype(x.dtype),
}


def departure_from_a_line(function):
    first, second = 2 * np.random.default_rng(0).normal(size=(2, 20, 3))
    at = jax.vmap(lambda x: function(x, jnp.asarray(ROW)))
    return np.abs(at(first) + at(second) - 2 * at((first + second) / 2)).max()


@pytest.mark.parametrize("name", AFFINE)
def test_affine_functions_are_recognised(name):
    assert departure_from_a_line(AFFINE[name]) < 1e-12
    assert is_affine(trace(AFFINE[name], np.ones(3), ROW).code)


@pytest.mark.parametrize("name", NOT_AFFINE)
def test_no_other_function_is(name):
    assert departure_from_a_line(NOT_AFFINE[name]) > 1e-4
    assert not is_affine(trace(NOT_AFFINE[name], np.ones(3), ROW).code)
