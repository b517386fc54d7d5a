"""The state of the step loop between two iterations. Each part belongs to one module."""

from typing import Any, NamedTuple

from jax import Array

from jaxpen._methods.auto.step.acceptance import TrustRegion
from jaxpen._methods.auto.step.merit import Trial
from jaxpen._methods.auto.step.restoration import ProgressMonitor
from jaxpen._methods.auto.step.saddles import Saddle
from jaxpen._methods.auto.step.scaling import ScalingState

TRY, EXTEND, LEAP, RESTART, RESCALE = range(5)
"""The kinds of `Plan`."""


class Plan(NamedTuple):
    """The next evaluation, at `x`.

    | Kind    | The NLP                    | The point                                  |
    |---------|----------------------------|--------------------------------------------|
    | TRY     | is the same                | is the trial, to be accepted or rejected   |
    | EXTEND  | has changed a little       | is the same                                |
    | LEAP    | has changed a little       | is the trial, taken on trust               |
    | RESTART | may be any                 | is a new start                             |
    | RESCALE | has new units or curvature | is near, but the metric has to be relearnt |
    """

    kind: Array
    x: Array

    @property
    def updates_nlp(self) -> Array:
        return (self.kind == EXTEND) | (self.kind == LEAP)

    @property
    def starts_afresh(self) -> Array:
        return self.kind >= RESTART


class StepState(NamedTuple):
    """The iterate, and what the step loop has learnt on the way to it."""

    plan: Plan
    evaluation: Any
    """The NLP's `Evaluation` at the iterate."""
    known: Array
    """Whether `evaluation` is finite, and of the present NLP."""
    scaling: ScalingState
    trial: Trial
    trust_region: TrustRegion
    monitor: ProgressMonitor
    saddle: Saddle
    wants_hessian: Array
    """Whether the point looks solved, but for the second-order test."""
    effort: Array
    """It doubles whenever an inexact Hessian is blamed for slow progress."""
    memory: Any
    """That of the `Step`: the SQP's metric, or the barrier's primal-dual point."""
