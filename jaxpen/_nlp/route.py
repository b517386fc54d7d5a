"""The flattened problem that a method and the driver share."""

import dataclasses
import weakref

from jaxpen._base.arrays import is_host
from jaxpen._base.tree import PyTree
from jaxpen._nlp.flat import FlatProblem
from jaxpen._nlp.sparse.problem import SparseProblem, StructuredProblem, choose_form
from jaxpen._problem.problem import Problem

# Each call traces its problem anew, so an entry serves one run and cannot go stale.
_ON_HOST: weakref.WeakKeyDictionary[Problem, FlatProblem] = weakref.WeakKeyDictionary()


def compiled_form(problem: Problem, params: PyTree) -> FlatProblem:
    """Return `problem` flattened within a trace, in the form that `with_structure` chose."""
    return (SparseProblem if isinstance(problem, StructuredProblem) else FlatProblem)(
        problem, params
    )


def flat_problem(problem: Problem, params: PyTree) -> FlatProblem:
    """Return `problem` flattened: on the host once for a run, in the form that suits it."""
    if not is_host():
        return compiled_form(problem, params)
    if problem not in _ON_HOST:
        # From a copy, since an entry that held its own key would never be dropped.
        _ON_HOST[problem] = choose_form(dataclasses.replace(problem), params, solves=True)
    return _ON_HOST[problem]
