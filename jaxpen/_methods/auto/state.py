"""The state that `Auto` carries between SQP iterations. Each part belongs to one module."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.counts import LARGEST_COUNT, Counts, difference, sample_digits, to_digits
from jaxpen._base.keys import as_threefry, key_words
from jaxpen._base.tree import PyTree
from jaxpen._methods.auto.acceptance import TrustRegion, init_trust_region
from jaxpen._methods.auto.continuation.sample import Evaluation, Sample
from jaxpen._methods.auto.continuation.schedule import Stage
from jaxpen._methods.auto.continuation.smoothing import Smoothing, no_smoothing
from jaxpen._methods.auto.curvature import Curvature, init_curvature
from jaxpen._methods.auto.hessian_choice import hessians_for
from jaxpen._methods.auto.restoration import ProgressMonitor, init_monitor
from jaxpen._methods.auto.saddles import Saddle, no_saddle
from jaxpen._methods.auto.scaling import Point, ScalingState
from jaxpen._methods.auto.sqp_step import Trial, no_trial
from jaxpen._methods.protocol import Goal
from jaxpen._nlp.flat import FlatProblem
from jaxpen._problem.box import clip

TRY, EXTEND, LEAP, RESTART, RESCALE = range(5)
"""The next evaluation: a trial step, more rows, both at once, a new start, or one in new units."""


class Plan(NamedTuple):
    """The next evaluation: its kind, its point and its sample."""

    kind: Array
    x: Array
    size: Array
    samples: Array
    """An upper bound on those that the iteration cannot do without."""

    @property
    def adds_rows(self) -> Array:
        return (self.kind == EXTEND) | (self.kind == LEAP)

    @property
    def starts_afresh(self) -> Array:
        return self.kind >= RESTART


class AutoState(NamedTuple):
    """The state of `Auto` between two SQP iterations."""

    params: PyTree
    """The point, or at the end of a sampled run a step from it that only the driver evaluates."""
    counts: Counts
    goal: Goal
    key: Array
    plan: Plan
    evaluation: Evaluation
    known: Array
    """Whether `evaluation` is finite, and on the present sample."""
    scaling: ScalingState
    stage: Stage
    curvature: Curvature
    trial: Trial
    trust_region: TrustRegion
    monitor: ProgressMonitor
    saddle: Saddle
    smoothing: Smoothing | None

    @property
    def next_samples(self) -> Array:
        return self.plan.samples

    def as_solved(self, flat: FlatProblem) -> FlatProblem:
        """`flat`, smoothed as it is in this round."""
        return flat if self.smoothing is None else self.smoothing.apply(flat)

    @property
    def samples_left(self) -> Array:
        return difference(self.goal.max_samples, sample_digits(self.counts))


def default_goal(flat: FlatProblem) -> Goal:
    tol = xp.full(2, flat.default_tol, flat.dtype)
    return Goal(tol, xp.asarray(to_digits(LARGEST_COUNT)), xp.array(True))


def init_state(flat: FlatProblem, params: PyTree, key: Array) -> AutoState:
    x, key = clip(flat.flatten(params), flat.box), key_words(as_threefry(key))
    sample = Sample(flat, key)
    size, evaluation = xp.asarray(sample.first_size()), sample.empty_evaluation(x)
    one, none = xp.ones((), flat.dtype), xp.int32(0)
    is_dense = hessians_for(sample).is_dense
    return AutoState(
        params=flat.unflatten(x),
        counts=Counts.zero(),
        goal=default_goal(flat),
        key=key,
        plan=Plan(xp.int32(RESTART), x, size, sample.cost(size) + sample.prediction_rows),
        evaluation=evaluation,
        known=xp.array(False),
        scaling=ScalingState(xp.ones_like(x), x, xp.zeros_like(x), 0 * one),
        stage=Stage(none, one, np.inf * one, none),
        curvature=init_curvature(flat, dense=is_dense),
        trial=no_trial(flat, x),
        trust_region=init_trust_region(Point(x, evaluation.at)),
        monitor=init_monitor(x),
        saddle=no_saddle(flat),
        smoothing=no_smoothing(flat, has_dense_hessians=is_dense),
    )
