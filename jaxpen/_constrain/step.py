"""One training step: differentiate the Lagrangian, then descend it and correct."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpen._base.control import when
from jaxpen._base.linalg import dot
from jaxpen._base.tree import PyTree, is_traced
from jaxpen._constrain import leaves
from jaxpen._constrain.bounds import bounded, leaf_bounds
from jaxpen._constrain.correction import Held, correct
from jaxpen._constrain.kalman import anchor_rate
from jaxpen._constrain.leaves import Leaves, ParamsLayout
from jaxpen._constrain.program import Program
from jaxpen._constrain.response import update_response
from jaxpen._constrain.state import ConstrainState, new_working, open_state
from jaxpen._constrain.steering import Measurement, steer
from jaxpen._constrain.terms import Terms

_FIRST_PROBES, _CARRYING_PERIOD, _JOINT_PERIOD = 8, 4, 16
"""A probe measures the gradients' lengths, which change slowly after the first steps. Separate
terms get a product Jv at every step, and the joint form only for a probe."""


class Step:
    """The two halves of a step, each of which replaces `working` and `vectors`."""

    def __init__(self, terms: Terms, state: ConstrainState, params: PyTree) -> None:
        if not isinstance(state, ConstrainState):
            raise TypeError(
                f"state is a {type(state).__name__}. Pass the state from this optimiser's init. To "
                "go on from the wrapped optimiser's, call init(params, inner_state=state)."
            )
        terms.replicas.require_bound()
        self.terms, self.layout, self.point = terms, state.layout, ParamsLayout(params)
        self.working, self.vectors = open_state(state), dict(state.memory.vectors)
        self.x = self.point.leaves(params)

    def differentiate(self, batch: PyTree, grads: PyTree = None) -> tuple[Leaves, Array, Any]:
        """Return the Lagrangian's gradient, and the joint function's loss and `aux`.

        `grads` is the loss's gradient, if the terms are separate.
        """
        replicas, x = self.terms.replicas, self.terms.replicas.local(self.x)
        gradient = None if self.layout.is_joint else self.point.leaves(grads)
        program = self.terms.trace(self.point, x, batch, self.working.centres)
        self._match(*program.shapes[1].entries.value)
        for entry, aval in zip(self.layout.entries, program.avals[1:], strict=True):
            replicas.require_agreement(entry.label, aval, gradient or self.x, not entry.is_exact)

        def stack(outputs: list[Array]) -> list[Array]:
            return replicas.local([outputs[0], *self.layout.stack(outputs[1:], self.layout.dtype)])

        outputs, pull_back, others = jax.vjp(lambda x: program.evaluate(x, stack), x, has_aux=True)
        metric = self.working.statistics.response.metric * np.array(program.find_constrained())
        is_probe, slopes = self._push_forward(program, stack, metric, outputs)
        sizes = [entry.size for entry in self.layout.tables]
        parts = [replicas.average_rows(outputs[1], slopes[1])]
        parts += map(replicas.pool_rows, sizes, outputs[2:], slopes[2:], others.places)
        samples, shares = map(list, zip(*parts, strict=True))
        if gradient is None:
            loss_square = jnp.where(is_probe, replicas.mean(slopes[0]) ** 2, jnp.nan)
        else:
            loss_square = dot(metric, leaves.squares_by_leaf(gradient))
        working = self.working._replace(centres=others.centres or None)
        measured = Measurement(samples, is_probe, metric, loss_square)
        self.working, weights = steer(working, measured, self.layout)

        weights[1:] = map(replicas.own, weights[1:])
        cotangents = [replicas.shares(jnp.ones((), bool), self.layout.dtype)]
        cotangents += [each * share for each, share in zip(weights, shares, strict=True)]
        force = replicas.total(pull_back(replicas.local(cotangents))[0])
        total = leaves.add(gradient, force) if gradient else force
        return total, replicas.mean(outputs[0]), others.aux

    def descend(
        self, gradient: Leaves, run_inner: Callable[[Leaves], Any], bounds: Any, batch: PyTree
    ) -> tuple[PyTree, optax.OptState]:
        """Return the updates, and the inner optimiser's next state."""
        proposal, inner_state = run_inner(gradient)
        steps, now = self.working.steps, self.working.statistics
        if "mean_gradient" in self.vectors:
            mean = jax.tree.leaves(self.vectors["mean_gradient"])
            response, mean = update_response(now.response, mean, gradient, proposal, steps)
            self.vectors["mean_gradient"] = self.point.structure.unflatten(mean)
            now = now._replace(response=response)
        self.working = self.working._replace(steps=optax.safe_increment(steps), statistics=now)
        box = None if bounds is None else leaf_bounds(bounds, self.point.params)
        if box or self.layout.corrects:
            # A zero update may mean a zero gradient, or a frozen parameter or a step that only
            # accumulates. A trial with another gradient tells them apart.
            trial, _ = run_inner([leaves.scramble(leaf, 0) for leaf in gradient])
            movable = jax.tree.map(lambda a, b: (a != 0) | (b != 0), proposal, trial)
        if self.layout.corrects:
            proposal = self._correct(batch, proposal, movable, box and box.on_step(self.x))
        moves = bounded(self.point, proposal, box, movable) if box else self.point.tree(proposal)
        return moves, inner_state

    def _push_forward(
        self, program: Program, stack: Any, metric: Array, outputs: list[Array]
    ) -> tuple[Any, list[Array]]:
        """Return whether this step has a probe, and the slopes of `outputs`. Move the anchor."""
        steps, layout, local = self.working.steps, self.layout, self.terms.replicas.local
        period: Any = _CARRYING_PERIOD if layout.carries else 1
        period = jnp.clip(steps // _FIRST_PROBES, 1, _JOINT_PERIOD) if layout.is_joint else period
        # The golden ratio spaces the probes evenly, and out of step with any cycle of batches.
        phase = (steps.astype(np.uint32) * np.uint32(0x9E3779B9) >> 16).astype(np.int32)
        is_probe: Any = (steps < _FIRST_PROBES) | (phase * period < 2**16)
        is_probe = is_probe if is_traced(is_probe) else bool(is_probe)
        # Unlike constants, these let XLA compile one kernel for all the leaves of one shape.
        numbers = jax.lax.optimization_barrier(list(np.arange(len(self.x), dtype=np.int32)))
        scales = jnp.sqrt(metric)
        if layout.carries:
            pairs = zip(self.x, jax.tree.leaves(self.vectors["anchor"]), strict=True)
            lead = [jnp.where(steps > 0, now - anchor, 0) for now, anchor in pairs]
            follow = anchor_rate(self.working.statistics.filter, ~layout.is_exact)
            anchor = leaves.add(self.x, lead, follow - 1)
            self.vectors["anchor"] = self.point.structure.unflatten(anchor)

        def draw(_: Leaves) -> Leaves:
            # The mean square of a row times this probe is the row's squared length.
            seeds = (steps * len(numbers) + n for n in numbers)
            signs = map(leaves.scramble, self.x, seeds)
            return [jnp.copysign(scales[n], each) for n, each in zip(numbers, signs, strict=True)]

        def measure(_: Any) -> list[Array]:
            # In a branch of its own, the probe is not compiled anew into each of its uses.
            tangent = when(is_probe, draw, lead if layout.carries else self.x)
            return stack(program.push_forward(local(self.x), local(tangent)))

        zeros = local(list(map(jnp.zeros_like, outputs)))
        return is_probe, when(not layout.is_joint or is_probe, measure, zeros)

    def _correct(self, batch: PyTree, proposal: Leaves, movable: Leaves, box: Any) -> Leaves:
        now, rows = self.working.statistics, np.flatnonzero(self.layout.is_exact)
        program = self.terms.trace(self.point, self.x, batch, None)
        numbers = [n for n, entry in enumerate(self.layout.entries, 1) if entry.is_exact]

        def function(x: Leaves) -> Array:
            return jnp.concatenate(list(map(jnp.ravel, program.evaluate_only(x, numbers))))

        approach = jax.tree.map(lambda a: a[rows], now.approach)
        has_arrived = approach.has_arrived(now.response, self.working.steps)
        length = now.response.step_length
        held = Held(now.filter.latest[rows], now.pushes[rows] != 0, has_arrived, length)
        is_inequality, radius = self.layout.is_inequality[rows], now.corrector.radius
        step, new = correct(function, held, is_inequality, radius, self.x, proposal, movable, box)
        new = new._replace(removed=now.corrector.removed.at[rows].set(new.removed))
        self.working = self.working._replace(statistics=now._replace(corrector=new))
        return step

    def _match(self, entries: tuple[Any, ...], structure: Any) -> None:
        """Refuse outputs other than those of `init`, unless a table only gains its columns."""
        known = {entry.label: entry for entry in self.layout.entries}
        before, now = ({e.label: e.shape for e in each} for each in (known.values(), entries))
        for entry in (*known.values(), *entries):
            if before.get(entry.label) == now.get(entry.label):
                continue
            if not entry.is_table or self.layout.is_joint or len(before.get(entry.label, ())) > 1:
                raise ValueError(
                    f"{entry.label} returns shape {now.get(entry.label)}, but returned "
                    f"{before.get(entry.label)} in `init`. Names and shapes cannot depend on "
                    "the batch: average over its rows, or use PerExample."
                )
        if before != now:
            entries = tuple(entry if entry.is_table else known[entry.label] for entry in entries)
            self.layout = dataclasses.replace(self.layout, entries=entries, structure=structure)
            self.working = new_working(self.layout, self.working.centres)
