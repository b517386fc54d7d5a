"""The CUTEst suites, from sif2jax. `Auto`'s constants were chosen with the first two in view.

`import sif2jax` builds the data of every problem, which takes minutes. So the suites' members are
listed in `cutest_problems.json`, and only their modules are imported. Running this module selects
them afresh from the whole collection and rewrites the list.
"""

import collections
import importlib
import importlib.util
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from experiments.oracle import Program

SUITES = ("equality", "general", "equations", "bounded")
MAX_VARIABLES = MAX_CONSTRAINTS = 200
LARGE_SUITES = ("large-tuned", "large-held-out")
"""The constrained problems above those sizes. Members of one family share a half."""
_LISTING = Path(__file__).with_suffix(".json")


def names(suite):
    return list(_listing()[suite])


def program(name):
    """The problem in the peers' form. It is float64, so this turns x64 on."""
    jax.config.update("jax_enable_x64", True)
    locations = {key: value for suite in _listing().values() for key, value in suite.items()}
    module, _, attribute = locations[name].partition(":")
    return _as_program(getattr(_import_alone(module), attribute)())


def problem(name):
    """`(jaxpen.Problem, x0)`."""
    import jaxpen as jp

    source = program(name)
    equalities, inequalities = source.constraint_counts()
    return jp.Problem(
        lambda x: source.objective(x, None),
        equality=(lambda x: source.equality(x, None)) if equalities else None,
        inequality=(lambda x: source.inequality(x, None)) if inequalities else None,
        bounds=source.bounds,
    ), jnp.asarray(source.start)


def problems(suite):
    """Yield `(name, jaxpen.Problem, x0)` for each member of a suite."""
    for name in names(suite):
        yield name, *problem(name)


def _as_program(source):
    def flat(tree):
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(tree))])

    def constraint(x):
        return source.constraint(x) if hasattr(source, "constraint") else (None, None)

    bounds = getattr(source, "bounds", None)
    if bounds is not None:
        bounds = tuple(np.asarray(side, float) for side in bounds)
    return Program(
        objective=lambda x, _: jnp.asarray(source.objective(x, source.args), float).reshape(()),
        equality=lambda x, _: flat(constraint(x)[0]),
        # sif2jax's inequalities hold when they are positive.
        inequality=lambda x, _: -flat(constraint(x)[1]),
        start=np.asarray(source.y0, float),
        bounds=bounds if bounds is not None and np.isfinite(bounds).any() else None,
    )


def _listing():
    return json.loads(_LISTING.read_text(encoding="utf-8"))


def _import_alone(module):
    """Import a module without running the `__init__` of the packages above it."""
    parts = module.split(".")
    for depth in range(1, len(parts)):
        package = ".".join(parts[:depth])
        if package not in sys.modules:
            spec = importlib.util.find_spec(package)
            if spec is None:
                raise ModuleNotFoundError(f"{package} is missing: install jaxpen[benchmark].")
            sys.modules[package] = importlib.util.module_from_spec(spec)
    # Some modules take their base classes from the top of the package.
    bases = vars(importlib.import_module("sif2jax._problem"))
    vars(sys.modules["sif2jax"]).update(
        {k: v for k, v in bases.items() if k.startswith("Abstract")}
    )
    return importlib.import_module(module)


def _select():
    jax.config.update("jax_enable_x64", True)
    import sif2jax

    suites = {suite: {} for suite in SUITES}
    by_suite = {
        None: sif2jax.constrained_minimisation_problems,
        "equations": sif2jax.nonlinear_equations_problems,
        "bounded": sif2jax.bounded_minimisation_problems,
    }
    for suite, source in ((key, each) for key, sources in by_suite.items() for each in sources):
        is_listed = any(source.name in members for members in suites.values())
        if is_listed or source.num_variables() > MAX_VARIABLES:
            continue
        candidate = _as_program(source)
        equalities, inequalities = candidate.constraint_counts()
        if (suite != "bounded") <= equalities + inequalities <= MAX_CONSTRAINTS:
            suite = suite or ("general" if inequalities or candidate.bounds else "equality")
            suites[suite][source.name] = _location(source)
    suites |= _large_halves(sif2jax.constrained_minimisation_problems, suites)
    return {suite: dict(sorted(members.items())) for suite, members in suites.items()}


def _large_halves(sources, listed):
    """Families, known by their first four letters, go in turn to the half that has fewer."""
    families = collections.defaultdict(dict)
    for source in sources:
        is_listed = any(source.name in members for members in listed.values())
        if not is_listed and sum(_as_program(source).constraint_counts()):
            families[source.name[:4]][source.name] = _location(source)
    halves = {suite: {} for suite in LARGE_SUITES}
    for _, members in sorted(families.items()):
        min(halves.values(), key=len).update(members)
    return halves


def _location(source):
    return f"{type(source).__module__}:{type(source).__name__}"


if __name__ == "__main__":
    selection = _select()
    _LISTING.write_text(json.dumps(selection, indent=1) + "\n", encoding="utf-8")
    print({suite: len(members) for suite, members in selection.items()})
