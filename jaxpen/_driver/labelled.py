"""The calls that take a pandas series as their point, and answer with its labels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jaxpen._base.tree import PyTree
from jaxpen._problem.labels import align_labels, has_labels, without_labels
from jaxpen._problem.problem import Problem
from jaxpen._result.result import labelled_like

Function = TypeVar("Function", bound=Callable[..., Any])


def keeps_labels(function: Function) -> Function:
    """Wrap `function(problem, params, ...)`, which then sees no labels."""

    @functools.wraps(function)
    def call(problem: Problem, params: PyTree, *others: Any, **options: Any) -> Any:
        problem = align_labels(problem, params)
        if not has_labels(params):
            return function(problem, params, *others, **options)
        if callable(callback := options.get("callback")):
            options["callback"] = lambda result: callback(labelled_like(result, params))
        return labelled_like(function(problem, without_labels(params), *others, **options), params)

    return cast(Function, call)
