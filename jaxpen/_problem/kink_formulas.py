"""The smooth form of each operation that has a kink.

All rest on Chen, Harker, Kanzow and Smale's maximum, (a + b + √((a − b)² + width²)) / 2. Its slope
is a convex combination of the two pieces' slopes, and unlike log-sum-exp it curves at any distance
from the kink, which Newton's method needs when the width falls.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

_FAR = 2.0**50
_AGREEMENT = 16
"""In rounding errors. Branches that are so close are two formulas for one function."""
_BLEND_REACH = 2**13
"""In widths. Further out a blend fades, or it would shift a branch of an enclosing `where`, and
that would jump. The fading errs in the slope by about one part in this many."""


class Tally(NamedTuple):
    """Sums over a function's kinks, each counted by the size of its effect on the output."""

    gap: Array
    """The width times the derivative by it, which bounds the shortfall of the combined pieces."""
    near: Array
    """The effect of those within the radius."""
    effect: Array
    log_distance: Array
    sides: Array
    """A plain sum, which changes only if a kink is crossed, or a norm moves close to zero."""


class KinkSmoothing(NamedTuple):
    """The formulas.

    Attributes:
        width: From the signed distances to a kink, one for each of its outputs, to its width.
        is_lowered: Whether a smoothed maximum lies below the true one, and touches it at the kink.
            Above it, an inequality such as relu(g) ≤ 0 could never hold.
        is_on: If given and false, each kink stays as it is.
        probe: Zeros. The derivative by them is the `Tally`.
        is_signed: Whether the tally must allow forward mode, in which its parts may cancel.
        is_strict: Whether the slope of a `choose` is exactly a combination of its branches'.
        radius: The distance within which the tally counts a kink as near.
    """

    width: Callable[[Array], Array]
    is_lowered: bool = False
    is_on: Array | None = None
    probe: Tally | None = None
    is_signed: bool = False
    is_strict: bool = False
    radius: Array | float = 0.0

    def maximum(self, a: Array, b: Array) -> Array:
        lead = lead_of(a, b)
        return jnp.where(lead >= 0, a, b) + self._rise(lead)

    def minimum(self, a: Array, b: Array) -> Array:
        return -self.maximum(-a, -b)

    def root(self, square: Array) -> Array:
        """Return the root of a sum of squares, which is a Euclidean norm."""

        def root(width: Array) -> Array:
            return jnp.sqrt(square + width**2) - self.is_lowered * stop_gradient(width)

        return self._at_width(root, jnp.sqrt(stop_gradient(square)), has_sides=False)

    def choose(self, holds: Array, lead: Array, yes: Array, no: Array) -> Array:
        """Return `yes` where it `holds` that `lead` is positive, and else `no`.

        If the branches differ by a multiple of the lead, this blend is exactly the lowered maximum
        or minimum. If they jump, it has a slope that neither branch has.
        """
        difference = yes - no
        # The branch that is not taken may be undefined.
        is_defined = jnp.isfinite(difference + lead)
        lead, difference = jnp.where(is_defined, lead, _FAR), jnp.where(is_defined, difference, 0)
        lead, half = lead.astype(difference.dtype), 0.5 - holds.astype(difference.dtype)

        def share(lead: Array, width: Array) -> Array:
            is_near = jnp.abs(lead) < 8 * _BLEND_REACH * width
            reach = _BLEND_REACH * jnp.where(is_near, width, 1)
            fading = jnp.where(is_near, jnp.exp(-(jnp.where(is_near, lead / reach, 0) ** 2)), 0)
            return fading * (half + lead / (2 * (jnp.sqrt(lead**2 + width**2) + width)))

        is_kink = self._branches_differ(lead, difference, yes) if self.probe else True
        change = self._at_width(
            lambda width: difference * share(lead, width), lead, is_kink=is_kink
        )
        if self.is_strict:
            width = self.width(lead).astype(lead.dtype)
            weight = jax.jvp(lambda a: a * share(a, width), (lead,), (jnp.ones_like(lead),))[1]
            weight = stop_gradient(jnp.clip(weight, half - 0.5, half + 0.5))
            change = stop_gradient(change) + weight * (difference - stop_gradient(difference))
        return jnp.where(holds, yes, no) + change

    def largest(self, values: Array, axes: tuple[int, ...]) -> Array:
        """Return the maximum over `axes`, by a tournament."""
        values = jnp.moveaxis(values, axes, range(len(axes)))
        values = values.reshape(math.prod(values.shape[: len(axes)]), *values.shape[len(axes) :])
        while half := len(values) // 2:
            winners = self.maximum(values[:half], values[half : 2 * half])
            values = jnp.concatenate([winners, values[2 * half :]])
        return values[0]

    def running_largest(self, values: Array) -> Array:
        """Return the cumulative maximum along the last axis, by Hillis and Steele's (1986) scan."""
        index = jnp.arange(values.shape[-1], dtype=np.int32)

        def stage(values: Array, shift: Array) -> tuple[Array, None]:
            earlier = values[..., jnp.maximum(index - shift, 0)]
            return jnp.where(index >= shift, self.maximum(values, earlier), values), None

        shifts = 2 ** np.arange((len(index) - 1).bit_length(), dtype=np.int32)
        return jax.lax.scan(stage, values, jnp.asarray(shifts))[0]

    def sort(self, values: Array) -> Array:
        """Return the last axis sorted by Batcher's (1968) bitonic network of smoothed exchanges.

        Each exchange keeps its pair's sum, so the slope is a convex combination of permutations.
        """
        size = values.shape[-1]
        index, raised = jnp.arange(size, dtype=np.int32), self._replace(is_lowered=False)

        def stage(values: Array, mask: Array) -> tuple[Array, None]:
            partner = jnp.where(index ^ mask < size, index ^ mask, index)
            others, is_upper = values[..., partner], index > partner
            lead = jnp.where(is_upper, 1, -1) * lead_of(values, others)
            # A pair shares one rise, which has no effect if both end on one side of a threshold.
            rise = jnp.where(is_upper, raised._rise(lead), 0)
            return jnp.where(lead >= 0, values, others) + rise - rise[..., partner], None

        masks = [
            mask
            for level in range((size - 1).bit_length())
            for mask in (2 ** (level + 1) - 1, *(2**bit for bit in reversed(range(level))))
        ]
        return jax.lax.scan(stage, values, jnp.array(masks, np.int32))[0]

    def _branches_differ(self, lead: Array, difference: Array, value: Array) -> Array:
        """Special functions switch between formulas that agree. On the switch, a kink's do too."""
        eps = jnp.finfo(difference.dtype).eps
        agree = jnp.abs(difference) <= _AGREEMENT * eps * jnp.abs(value)
        return ~agree | (jnp.abs(lead) <= eps**0.5 * self.radius)

    def _rise(self, lead: Array) -> Array:
        """Return what smoothing adds to the larger of two pieces that differ by `lead`."""
        # One test picks both the piece and the sign, so the derivatives are right at a tie too.
        distance = jnp.where(lead >= 0, lead, -lead)

        def rise(width: Array) -> Array:
            above = width**2 / (2 * (jnp.sqrt(distance**2 + width**2) + distance))
            return above - stop_gradient(width) / 2 if self.is_lowered else above

        return self._at_width(rise, lead)

    def _at_width(
        self,
        formula: Callable[[Array], Array],
        lead: Array,
        *,
        has_sides: bool = True,
        is_kink: Array | bool = True,
    ) -> Array:
        """Return `formula(width)`, and enter its kinks, which are `lead` away, in the tally."""
        width = self.width(lead).astype(lead.dtype)
        if self.probe is None:
            return formula(width)
        value, gap = jax.jvp(formula, (width,), (width,))
        distance = jnp.abs(lead)
        counts = (distance > 0) & (distance < _FAR)
        is_near, logs = (distance <= self.radius) & is_kink, jnp.log(jnp.where(counts, distance, 1))
        sides = lead > 0 if has_sides else is_near * distance / self.radius
        parts = jnp.abs(gap), is_near, counts, logs, sides
        amounts = Tally(*(stop_gradient(jnp.broadcast_to(a, value.shape)) for a in parts))
        amounts = jax.tree.map(lambda a, like: a.astype(like.dtype), amounts, self.probe)
        if self.is_signed:
            return value + sum(map(jnp.multiply, self.probe, amounts), 0 * width).astype(
                value.dtype
            )
        return _tally(value, self.probe, amounts)


@jax.custom_vjp
def _tally(value: Array, probe: Tally, amounts: Tally) -> Array:
    """Return `value`. Each entry adds to the probe's cotangent by the size of its own, so that the
    kinks of |x| − |y| do not cancel. Reverse mode sums these over rows and loops."""
    return value


def _add_up(amounts: Tally, effect: Array) -> tuple[Array, Tally, None]:
    weights = [jnp.abs(effect)] * 4 + [1]
    sums = (
        jnp.where(effect == 0, 0, weight * amount).sum().astype(amount.dtype)
        for weight, amount in zip(weights, amounts, strict=True)
    )
    return effect, Tally(*sums), None


_tally.defvjp(lambda value, probe, amounts: (value, amounts), _add_up)


def lead_of(a: Array, b: Array) -> Array:
    """Return a − b. An infinite bound, as in a one-sided `clip`, is only far away."""
    is_far = jnp.isinf(a - b) | (jnp.isinf(a) & (a == b))
    return jnp.where(is_far, jnp.where(a >= b, _FAR, -_FAR), a - b)
