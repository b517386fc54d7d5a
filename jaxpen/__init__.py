"""Stochastic constrained optimisation in JAX, with nothing to tune and a checked answer."""

from jaxpen import baselines, datasets, plots
from jaxpen._auto import Auto
from jaxpen._check import check
from jaxpen._constrain import constrain
from jaxpen._counts import Counts
from jaxpen._exact_penalty import ExactPenalty
from jaxpen._method import Info, Method
from jaxpen._oracles import Oracles
from jaxpen._problem import Problem
from jaxpen._result import Result
from jaxpen._shard import shard
from jaxpen._solve import solve
from jaxpen._status import Status
from jaxpen._sweep import sweep
from jaxpen._terms import Exact, Expectation, FiniteSum, Minibatch
from jaxpen._version import __version__

__all__ = [
    "Auto",
    "Counts",
    "Exact",
    "ExactPenalty",
    "Expectation",
    "FiniteSum",
    "Info",
    "Method",
    "Minibatch",
    "Oracles",
    "Problem",
    "Result",
    "Status",
    "__version__",
    "baselines",
    "check",
    "constrain",
    "datasets",
    "plots",
    "shard",
    "solve",
    "sweep",
]
