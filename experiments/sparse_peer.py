"""IPOPT with exact sparse derivatives, whose patterns and colours come from asdex."""

import contextlib
import functools
import gc
import time
import warnings
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

from experiments import kkt

_LONG_ROW = 100


class Solution(NamedTuple):
    x: np.ndarray
    multipliers: np.ndarray
    objective: float
    iterations: int
    status: int


class SparseIpopt:
    """Building it finds the patterns. Its first solve compiles the derivatives."""

    def __init__(self, program, *, likeness=None, is_dense=False):
        """`likeness` is a smaller program with the same patterns."""
        import asdex

        self.program, self.counts, n = program, program.constraint_counts(), program.start.size
        with warnings.catch_warnings(action="ignore"), _no_collection():
            if is_dense:
                first, second = (np.indices((m, n)).reshape(2, -1) for m in (sum(self.counts), n))
            else:
                first, second = _patterns(asdex, likeness or program)
            values, slope = functools.partial(_values, program), jax.grad(_lagrangian(program))
            self._jacobian = _jacobian_reader(asdex, values, *first, (sum(self.counts), n))
            self._lower, self._hessian = _hessian_reader(asdex, slope, *second, n)
        self._places = tuple(first)
        self._objective = jax.jit(program.objective)
        self._gradient = jax.jit(jax.grad(program.objective))
        self._constraints = jax.jit(lambda x, data: _values(program, x, data))

    def solve(self, cpu_seconds=np.inf, **options):
        """With IPOPT's default settings. The cap counts from the end of its first iteration."""
        import cyipopt

        peer, data, clock = self, self.program.data, []

        class Callbacks:
            def objective(self, x):
                return float(peer._objective(x, data))

            def gradient(self, x):
                return np.asarray(peer._gradient(x, data))

            def constraints(self, x):
                return np.asarray(peer._constraints(x, data))

            def jacobian(self, x):
                return np.asarray(peer._jacobian(x, data))

            def jacobianstructure(self):
                return peer._places

            def hessian(self, x, multipliers, weight):
                return np.asarray(peer._hessian(x, np.append(weight, multipliers), data))

            def hessianstructure(self):
                return peer._lower

            def intermediate(self, *_):
                clock.append(time.process_time())
                return clock[-1] - clock[:2][-1] < cpu_seconds

        start, counts = self.program.start, self.counts
        lower, upper = (np.full(start.shape, s) for s in self.program.bounds or (-np.inf, np.inf))
        sides = {"cl": np.repeat([0.0, -np.inf], counts), "cu": np.zeros(sum(counts))}
        solver = cyipopt.Problem(start.size, sum(counts), Callbacks(), lower, upper, **sides)
        for name, value in ({"print_level": 0, "sb": "yes"} | options).items():
            solver.add_option(name, value)
        x, info = solver.solve(start)
        return Solution(x, info["mult_g"], info["obj_val"], len(clock) - 1, info["status"])


def residuals(program, x, multipliers):
    """`kkt.py`'s at the given multipliers, from one reverse pass that knows no pattern."""
    x, equalities = np.asarray(x, float), program.constraint_counts()[0]
    multipliers = np.append(multipliers[:equalities], np.maximum(multipliers[equalities:], 0))

    def lagrangian(x, data):
        values = _values(program, x, data)
        return program.objective(x, data) + multipliers @ values, values

    slope, values = map(np.asarray, jax.jit(jax.grad(lagrangian, has_aux=True))(x, program.data))
    return kkt.residuals_of_slope(
        kkt.point(x, slope, bounds=program.bounds)._replace(
            equality=values[:equalities], inequality=values[equalities:]
        ),
        multipliers[equalities:],
    )


def _values(program, x, data):
    return jnp.concatenate([program.equality(x, data), program.inequality(x, data)])


def _lagrangian(program):
    def lagrangian(x, weights, data):
        return weights[0] * program.objective(x, data) + weights[1:] @ _values(program, x, data)

    return lagrangian


def _patterns(asdex, program):
    """The rows and columns of the Jacobian's entries, and of the Hessian's."""
    x, data, slope = jnp.asarray(program.start), program.data, jax.grad(_lagrangian(program))
    ones = jnp.ones(1 + sum(program.constraint_counts()))
    first = asdex.jacobian_sparsity(_folded(lambda x: _values(program, x, data)), x)
    second = asdex.jacobian_sparsity(_folded(lambda x, weights: slope(x, weights, data)), x, ones)
    both = np.c_[[second.rows, second.cols], [second.cols, second.rows]]
    return (first.rows, first.cols), np.unique(both, axis=1)


@contextlib.contextmanager
def _no_collection():
    """It halves asdex's time."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _folded(function):
    """So that asdex can follow it: indices worked out, and sparse products as gathers."""

    def folded(*args):
        as_gathers = sparse.bcoo_dot_general_p, "bind", sparse.bcoo._bcoo_dot_general_impl
        with jax.ensure_compile_time_eval(), mock.patch.object(*as_gathers):
            return function(*args)

    return folded


def _seeds(colors, count):
    return jax.device_put((colors[None] == np.arange(count)[:, None]).astype(float))


def _jacobian_reader(asdex, function, rows, columns, shape):
    """Long rows are read in reverse mode, so that they do not spoil the columns' colours."""
    is_long = (np.bincount(rows, minlength=shape[0]) > _LONG_ROW)[rows]
    (short,), (long,) = np.nonzero(~is_long), np.nonzero(is_long)

    def colored(color, entries, size):
        part = asdex.SparsityPattern.from_coo(rows[entries], columns[entries], shape)
        # Colouring a dense block would take cubic time to find that nothing can share.
        if len(entries) > shape[0] * shape[1] / 2:
            return np.arange(size), size
        return color(part) if len(entries) else (np.zeros(size, int), 0)

    by_column = colored(asdex.color_cols, short, shape[1])
    by_row, row_count = colored(asdex.color_rows, long, shape[0])
    by_row = np.where(np.isin(np.arange(shape[0]), rows[long]), by_row, -1)

    forward_seeds, reverse_seeds = _seeds(*by_column), _seeds(by_row, row_count)
    forward = _products(function)
    reverse = jax.jit(
        lambda seeds, x, data: jax.vmap(jax.vjp(lambda x: function(x, data), x)[1])(seeds)[0]
    )
    short_places = by_column[0][columns[short]], rows[short]
    long_places = by_row[rows[long]], columns[long]

    def read(x, data):
        entries = np.zeros(len(rows))
        if len(short):
            entries[short] = np.asarray(forward(forward_seeds, x, data))[short_places]
        if len(long):
            entries[long] = np.asarray(reverse(reverse_seeds, x, data))[long_places]
        return entries

    return read


def _hessian_reader(asdex, slope, rows, columns, size):
    """The places of the lower triangle, and its entries from a star colouring."""
    colors, count = np.arange(size), size
    if len(rows) <= size * size / 2:
        pattern = asdex.SparsityPattern.from_coo(rows, columns, (size, size))
        colors, count = asdex.color_symmetric(pattern)[:2] if len(rows) else (0 * colors, 1)
    sharing = rows.astype(np.int64) * (count + 1) + colors[columns]
    _, group, sharers = np.unique(sharing, return_inverse=True, return_counts=True)
    is_direct, lower = (sharers[group] == 1) & (colors[columns] >= 0), rows >= columns
    by, at = np.where(is_direct, columns, rows)[lower], np.where(is_direct, rows, columns)[lower]

    products, seeds, places = _products(slope), _seeds(colors, count), (colors[by], at)
    return (rows[lower], columns[lower]), lambda *args: np.asarray(products(seeds, *args))[places]


def _products(function):
    def products(seeds, x, *others):
        return jax.vmap(lambda v: jax.jvp(lambda x: function(x, *others), (x,), (v,))[1])(seeds)

    return jax.jit(products)
