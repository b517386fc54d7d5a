"""What `Auto` carries from one evaluation to the next."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import LARGEST_COUNT, Counts, to_digits
from jaxpen._base.keys import as_threefry
from jaxpen._base.tree import PyTree
from jaxpen._methods.auto.acceptance import Region, fresh_region
from jaxpen._methods.auto.curvature import Curvature, unknown_curvature
from jaxpen._methods.auto.sample import Sample, linearization
from jaxpen._methods.auto.trial import Trial, no_trial
from jaxpen._methods.auto.watch import Watch, fresh_watch
from jaxpen._methods.protocol import Goal
from jaxpen._oracles.flat import FlatProblem
from jaxpen._oracles.moments import Moments
from jaxpen._problem.box import clip

TRY, EXTEND, RESTART, LEAP = range(4)
"""The next evaluation: a trial step, more rows, a new start, or a step and more rows at once."""

_FIRST_HESSIAN_WAIT = 8


class Plan(NamedTuple):
    kind: Array
    x: Array
    size: Array
    hessian_size: Array
    """Zeros if no Hessian is due."""

    @property
    def adds_rows(self) -> Array:
        return (self.kind == EXTEND) | (self.kind == LEAP)


class Stage(NamedTuple):
    """How the work on the present sample is going."""

    trials: Array
    contraction: Array
    """The factor by which the latest trial cut the error; 1 if it was rejected."""
    error: Array
    hessian_wait: Array
    hessian_effort: Array
    doubts: Array
    """How often a bad end on a small sample was put down to its size."""


class Units(NamedTuple):
    """The largest slopes seen, by which a small residual is told from a small unit."""

    gradient: Array
    rows: Array


class AutoState(NamedTuple):
    params: PyTree
    """`x`, or at the end of a sampled run a last step from it, which only the driver evaluates."""
    counts: Counts
    next_samples: Array
    """An upper bound on the samples of the next step."""
    goal: Goal
    keys: Array
    origin: Array
    x: Array
    moments: tuple[Moments, ...]
    drift: Array
    """See `Evaluation`."""
    known: Array
    """Whether `moments` are finite, and those of `x` on the present sample."""
    plan: Plan
    trial: Trial
    region: Region
    curvature: Curvature
    stage: Stage
    units: Units
    watch: Watch
    refuge: Array
    """The latest feasible point, or else the least infeasible one."""
    refuge_violation: Array


def first_state(flat: FlatProblem, params: PyTree, key: Array, tol: float) -> AutoState:
    x = clip(flat.flatten(params), flat.box)
    keys = as_threefry(key)
    sample = Sample(flat, keys)
    size, moments = xp.asarray(sample.first_size()), sample.empty()
    zero, one, infinity = (xp.full((), value, flat.dtype) for value in (0, 1, np.inf))
    none = np.int32(0)
    return AutoState(
        params=flat.unflatten(x),
        counts=Counts.zero(),
        next_samples=sample.cost(size, 0 * size) + sample.most_prediction_rows(),
        goal=Goal(xp.full(2, tol, flat.dtype), xp.asarray(to_digits(LARGEST_COUNT))),
        keys=keys,
        origin=x,
        x=x,
        moments=moments,
        drift=xp.zeros(len(moments), flat.dtype),
        known=xp.array(False),
        plan=Plan(np.int32(RESTART), x, size, 0 * size),
        trial=no_trial(flat, x),
        region=fresh_region(x, linearization(moments)),
        curvature=unknown_curvature(flat),
        stage=Stage(none, one, infinity, np.int32(_FIRST_HESSIAN_WAIT), np.int32(1), none),
        units=Units(zero, xp.zeros(flat.m, flat.dtype)),
        watch=fresh_watch(x),
        refuge=x,
        refuge_violation=infinity,
    )
