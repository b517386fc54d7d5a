"""Stochastic constrained optimisation in JAX, with nothing to tune and a checked answer."""

from jaxpen import baselines, datasets, plots
from jaxpen._base.counts import Counts
from jaxpen._base.status import RUNNING, Status
from jaxpen._constrain import PerExample, constrain
from jaxpen._driver.check import check
from jaxpen._driver.shard import shard
from jaxpen._driver.solve import solve
from jaxpen._driver.sweep import sweep
from jaxpen._driver.uncertainty import uncertainty
from jaxpen._methods.auto import Auto
from jaxpen._methods.paper.exact_penalty import ExactPenalty
from jaxpen._methods.protocol import Assessment, Goal, Info, Method
from jaxpen._nlp.minibatch import Oracles
from jaxpen._problem.problem import Problem
from jaxpen._problem.terms import Chance, CVaR, Exact, Expectation, FiniteSum, Minibatch
from jaxpen._result.result import Result
from jaxpen._sensitivity.report import Uncertainty
from jaxpen._version import __version__

__all__ = [
    "RUNNING",
    "Assessment",
    "Auto",
    "CVaR",
    "Chance",
    "Counts",
    "Exact",
    "ExactPenalty",
    "Expectation",
    "FiniteSum",
    "Goal",
    "Info",
    "Method",
    "Minibatch",
    "Oracles",
    "PerExample",
    "Problem",
    "Result",
    "Status",
    "Uncertainty",
    "__version__",
    "baselines",
    "check",
    "constrain",
    "datasets",
    "plots",
    "shard",
    "solve",
    "sweep",
    "uncertainty",
]
