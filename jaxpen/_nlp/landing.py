"""The point on the kinks that the smoothed solutions approach as the width falls."""

from typing import Any, NamedTuple

from jax import Array

from jaxpen._base.arrays import xp


class Landing(NamedTuple):
    """Richardson's extrapolation to a width of zero. The solutions' path becomes straight there.

    Attributes:
        last_solution: That of a wider smoothing.
        share: The present width over that one, or zero for no landing.
    """

    last_solution: Array
    share: Array

    def of(self, flat: Any, anchor: Array) -> Array:
        """Return the point of `flat` that its present solution, the `anchor`, leads to."""
        change, sizes = anchor - self.last_solution, xp.abs(anchor)
        move = change * self.share / (1 - self.share)
        # An entry at a kink of zero falls with the width, and any other hardly moves.
        is_zero = sizes <= xp.abs(self.last_solution) / 2
        # Where its pieces pull equally, it is nothing but the solver's error.
        longest = xp.abs(move).max()
        is_zero |= sizes <= xp.clip(2 * xp.abs(change), flat.default_tol * longest, longest)
        # On draws the two solutions differ by their samples too, so there is no path to follow.
        landed = flat.representable(xp.where(is_zero, 0, anchor + move * (not flat.has_streams)))
        return xp.where(self.share > 0, landed, anchor)
