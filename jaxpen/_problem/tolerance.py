"""The default tolerance."""

import jax
import numpy as np

from jaxpen._base.tree import PyTree
from jaxpen._problem.problem import Problem, unwrapped_terms
from jaxpen._problem.terms import Expectation


def default_tol(problem: Problem, params: PyTree) -> float:
    """What the samples, or else the dtype, can be expected to reach."""
    if any(isinstance(term, Expectation) for _, term in unwrapped_terms(problem)):
        return 1e-2
    return 1e-4 if any(leaf.dtype == np.float32 for leaf in jax.tree.leaves(params)) else 1e-6
