"""300 named constraints, or 300 leaves, beside the same problem stated with one vector.

    python -m experiments.many_names
    python -m experiments.many_names --only indexed --jit --no-save

Each call is the first of a fresh process, in JAX's default float32. Times are in seconds.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpen as jp
from experiments import report
from experiments.first_call import in_fresh_process

COUNT = 300
_RANDOM = np.random.default_rng(0)
TARGET, LIMITS = 2 * _RANDOM.normal(size=COUNT + 1), _RANDOM.uniform(0.5, 2, COUNT)
NORMALS = _RANDOM.normal(size=(COUNT, 20))
SHAPES = [(), (2,), (3,), (2, 2)]
CURVES = [
    jnp.exp,
    jnp.square,
    jnp.cosh,
    jax.nn.softplus,
    lambda u: jnp.sqrt(1 + u * u),
    jnp.positive,
]


def distance(x):
    return jnp.sum((x - TARGET[: len(x)]) ** 2)


def indexed(named):
    """Each constraint closes over an index and a number."""
    terms = {
        f"disc {i}": lambda x, i=i: x[i] ** 2 + x[i + 1] ** 2 - LIMITS[i] for i in range(COUNT)
    }
    whole = lambda x: x[:-1] ** 2 + x[1:] ** 2 - LIMITS  # noqa: E731
    return jp.Problem(distance, inequality=terms if named else whole), np.zeros(COUNT + 1)


def rows(named):
    """Each closes over an array."""
    terms = {f"side {i}": lambda x, i=i: NORMALS[i] @ x - LIMITS[i] for i in range(COUNT)}
    whole = lambda x: NORMALS @ x - LIMITS  # noqa: E731
    return jp.Problem(distance, inequality=terms if named else whole), np.zeros(20)


def varied(named):
    """No two have the same code. The vector selects from each curve of all the entries."""
    picks = np.random.default_rng(1).integers(len(CURVES), size=(3, COUNT))
    places = np.random.default_rng(2).integers(20, size=(3, COUNT))

    def one(i):
        parts = list(zip(picks[:, i].tolist(), places[:, i].tolist(), strict=True))
        return lambda x: sum(CURVES[curve](x[place]) for curve, place in parts) - 3 - LIMITS[i]

    def whole(x):
        return jnp.stack([curve(x) for curve in CURVES])[picks, places].sum(0) - 3 - LIMITS

    terms = {f"mix {i}": one(i) for i in range(COUNT)}
    return jp.Problem(distance, inequality=terms if named else whole), np.zeros(20)


def leaves(named):
    """The parameters are small arrays of four shapes, and each term sums over them."""
    random = np.random.default_rng(1)
    targets = [random.normal(size=SHAPES[i % len(SHAPES)]) for i in range(COUNT)]
    targets = targets if named else [np.concatenate([a.ravel() for a in targets])]

    def objective(params):
        pairs = zip(params, targets, strict=True)
        return sum(jnp.sum(jnp.cosh(leaf - target)) for leaf, target in pairs)

    problem = jp.Problem(objective, lambda params: sum(jnp.sum(a**2) for a in params) - 100)
    return problem, [np.ones_like(target) for target in targets]


CASES = {case.__name__: case for case in (indexed, rows, varied, leaves)}


def measure(case, named, jit):
    jax.config.update("jax_enable_compilation_cache", False)
    problem, start = CASES[case](named)
    jax.jit(jax.grad(jnp.sin))(1.0)

    def solve(start):
        return jp.solve(problem, start)

    began = time.perf_counter()
    result = jax.block_until_ready((jax.jit(solve) if jit else solve)(start))
    seconds = time.perf_counter() - began
    assert result.success, result
    return seconds, float(result.objective)


def compare(case, jit):
    vector, named = (in_fresh_process(measure, case, named, jit) for named in (False, True))
    assert np.isclose(named[1], vector[1], rtol=1e-5)
    row = {"case": case, "jit": jit, "vector": vector[0], "named": named[0]}
    return row | {"ratio": named[0] / vector[0]}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--jit", action="store_true", help="call `solve` under jax.jit")
    parser.add_argument("--no-save", action="store_true", help="keep the stored results")
    options = parser.parse_args()
    found = [compare(case, options.jit) for case in options.only]
    report.print_table(found)
    if not options.no_save:
        new = {row["case"] + " under jit" * options.jit: row for row in found}
        report.write_results("many_names", report.read_results("many_names") | new, seeds=[0])


if __name__ == "__main__":
    main()
