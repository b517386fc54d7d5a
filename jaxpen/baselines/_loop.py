"""What the baselines share: an iteration is a fixed number of minibatch steps."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.control import when
from jaxpen._base.counts import Counts
from jaxpen._base.linalg import norm
from jaxpen._base.tree import PyTree
from jaxpen._linalg.subproblem import excess
from jaxpen._methods.paper.estimators import Sizes
from jaxpen._methods.protocol import Info
from jaxpen._methods.settings import checked_sizes, static
from jaxpen._problem.problem import Problem
from jaxpen._problem.statement import refuse_statistics
from jaxpen._problem.validation import checked_count, require_between
from jaxpen.baselines._sampler import Batches, Sampler
from jaxpen.baselines._scales import Scales, measure_scales

# The limit on the rows of a batch, the steps of an iteration and the numbers drawn ahead.
MOST_AT_ONCE = 2**20


def positive(default: float | None, *, at_most: float | None = None) -> Any:
    """Declare a real setting above zero. A default of None stands for a value from the `Scales`."""
    return dataclasses.field(default=default, metadata={"at_most": at_most})


class Iterate(NamedTuple):
    """What one minibatch step hands to the next."""

    point: Array
    multipliers: Array
    memory: Any
    """Whatever else the method keeps."""
    counts: Counts


class Estimates(NamedTuple):
    """A step's estimates. Their means over an iteration make its `Info`."""

    objective: Array
    gradient: Array
    """Of the Lagrangian."""
    values: Array
    penalty: Array


class BaselineState(NamedTuple):
    params: PyTree
    key: Array
    iteration: Array
    scales: Scales
    walk: Iterate
    """Checkpoints store the iterate under this name."""

    @property
    def counts(self) -> Counts:
        return self.walk.counts


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Baseline(abc.ABC):
    batch_size: int | tuple[int, int, int] = static(32)
    steps: int = static(50)

    _uses_slacks: ClassVar[bool] = True

    def init(self, problem: Problem, params: PyTree, key: Array) -> BaselineState:
        """Return the state at `params`, moved within the bounds. Nothing is evaluated."""
        self._validate(problem)
        sampler = Sampler(problem, params, slacks=self._uses_slacks)
        point = sampler.lift(params)
        multipliers = jnp.zeros(len(sampler.is_inequality), point.dtype)
        memory = self._init_memory(sampler, point, multipliers)
        iterate = Iterate(point, multipliers, memory, Counts.zero())
        one, ones = jnp.ones((), point.dtype), jnp.ones_like(multipliers)
        scales = Scales(one, one, ones, one, ones)
        return BaselineState(sampler.params(point), key, jnp.int32(0), scales, iterate)

    def step(self, problem: Problem, state: BaselineState) -> tuple[BaselineState, Info]:
        """Take `steps` minibatch steps. The point is the last iterate."""
        sampler = Sampler(problem, state.params, slacks=self._uses_slacks)
        key, scales_key, begin_key, steps_key = jax.random.split(state.key, 4)
        scales, iterate, dtype = state.scales, state.walk, state.walk.point.dtype
        if self._needs_scales():
            scales, counts = when(
                # At iterations 0, 1, 2, 4, 8, ...
                state.iteration & (state.iteration - 1) == 0,
                lambda _: measure_scales(
                    sampler, iterate.point, scales_key, self._sizes, iterate.counts
                ),
                (scales, iterate.counts),
            )
            iterate = iterate._replace(counts=counts)
        method = jax.tree.map(lambda setting: jnp.asarray(setting, dtype), self)
        method = method._fill_defaults(scales)
        done = state.iteration.astype(dtype) * self.steps
        iterate = method._begin_iteration(sampler, iterate, begin_key)

        steps = int(self.steps)
        draw = functools.partial(sampler.draw, sizes=self._sizes)
        keys = jax.random.split(steps_key, steps)
        # Drawing for all the steps at once is several times faster, where the rows fit.
        rows = jax.tree.leaves(jax.eval_shape(draw, steps_key))
        ahead = steps * sum(leaf.size for leaf in rows) <= MOST_AT_ONCE

        def advance(carry: tuple[Iterate, Estimates], each: tuple[Array, Any]) -> tuple[Any, None]:
            (before, total), (k, drawn) = carry, each
            after, estimates = method._update(
                sampler, scales, before, k, drawn if ahead else draw(drawn)
            )
            # Leave out the part of the gradient that the bounds hold back.
            held = before.point - sampler.clip(before.point - estimates.gradient)
            return (after, jax.tree.map(jnp.add, total, estimates._replace(gradient=held))), None

        zero = jnp.zeros((), dtype)
        nothing = Estimates(
            zero, jnp.zeros_like(iterate.point), jnp.zeros_like(iterate.multipliers), zero
        )
        each = (done + jnp.arange(steps, dtype=dtype), jax.vmap(draw)(keys) if ahead else keys)
        (iterate, total), _ = jax.lax.scan(advance, (iterate, nothing), each)
        mean = jax.tree.map(lambda a: a / steps, total)
        violation = norm(excess(mean.values, sampler.is_inequality))
        return (
            BaselineState(sampler.params(iterate.point), key, state.iteration + 1, scales, iterate),
            Info(mean.objective, norm(mean.gradient), violation, mean.penalty),
        )

    @abc.abstractmethod
    def _init_memory(self, sampler: Sampler, point: Array, multipliers: Array) -> Any:
        """Return `Iterate.memory` at the start."""

    @abc.abstractmethod
    def _update(
        self, sampler: Sampler, scales: Scales, iterate: Iterate, k: Array, batches: Batches
    ) -> tuple[Iterate, Estimates]:
        """Take minibatch step `k`, counted from zero."""

    def _begin_iteration(self, sampler: Sampler, iterate: Iterate, key: Array) -> Iterate:
        """Do the work that is too rare to be part of every step."""
        return iterate

    def _fill_defaults(self, scales: Scales) -> Any:
        """Return the method with a number for every setting that was left as None."""
        return self

    def _needs_scales(self) -> bool:
        return any(getattr(self, field.name) is None for field in dataclasses.fields(self))

    def _with_defaults(self, **defaults: Array) -> Any:
        missing = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return dataclasses.replace(self, **missing)  # type: ignore[arg-type]

    @property
    def _sizes(self) -> Sizes:
        return checked_sizes("batch_size", self.batch_size, MOST_AT_ONCE)

    def _validate(self, problem: Problem) -> None:
        refuse_statistics(problem, type(self).__name__)
        checked_sizes("batch_size", self.batch_size, MOST_AT_ONCE)
        if checked_count("steps", self.steps) > MOST_AT_ONCE:
            raise ValueError(
                f"steps is {self.steps:,}, and the limit is {MOST_AT_ONCE:,}. Lower it, and "
                "raise max_iterations instead."
            )
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "at_most" not in field.metadata or (value is None and field.default is None):
                continue
            require_between(field.name, value, 0)
            if field.metadata["at_most"] is not None:
                require_between(field.name, value, 0, field.metadata["at_most"], closed=True)
