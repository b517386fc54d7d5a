"""How a row gets from its first violation to its limit.

A sampled row goes as fast as the optimiser can take it: a model may not recover from a few steps in
which the loss has its way, as when a VAE's posterior collapses. An exact row follows a path. Met at
once, a distant one would shut gates before a noisy loss has shown which of them matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpen._base.linalg import divide
from jaxpen._constrain.kalman import Filter
from jaxpen._constrain.response import FIRST_STEPS, Response

_SHORTEST, _FAR, _LONGEST = 30.0, 200.0, 1500.0
"""In steps, a path without noise, and the range of those with it. There, a limit k times as far as
`_FAR` takes k times as long as it could."""
_MET = 0.01
"""The distance, in steps, within which a row starts at its limit."""
_MIDWAY, _LATE = 0.5, 0.15
"""As a schedule takes the learning rate from the one share to the other, it ends every path."""
_SETTLED = 500.0
"""The steps in which a noisy loss gets past its steepest, where a correction would set it back."""


class Approach(NamedTuple):
    """One number for each row."""

    side: Array
    """The sign of the first violation, and 0 once a batch could not tell it from none."""
    start: Array
    """The size of that violation. It is 0 until the row reaches its limit, or stops short."""
    remaining: Array
    """The share of the path's time that is left."""
    pace: Array
    """Its fall in a step, or 0 for a row that never had a path."""

    @property
    def level(self) -> Array:
        """The value on the path. It sets out and arrives slowly, since gates move least there."""
        return self.side * self.start * (self.remaining**2 * (3 - 2 * self.remaining)) ** 2

    def is_gentle(self, response: Response) -> Array:
        """Whether the row is on its path, or behind a long one. It had better lag than swamp."""
        is_long = (self.pace > 0) & (self.pace < 1 / _FAR)
        return (self.remaining > 0) | (is_long & (self.side != 0) & (response.decay > _LATE))

    def has_arrived(self, response: Response, steps: Array) -> Array:
        """Whether the correction may go to any length for these rows."""
        is_settled = (response.is_noisy == 0) | ((steps > _SETTLED) & (self.side == 0))
        is_done = (self.pace == 0) | ((self.remaining == 0) & is_settled)
        return is_done.all() | (response.decay < _LATE)


def advance_approach(
    old: Approach, is_new: Array, violation: Array, rows: Filter, has_path: Array, pushes: Array
) -> Approach:
    """Take in the rows' `violation`, before `advance_path`."""
    side = jnp.where(is_new, jnp.sign(violation), old.side)
    side = jnp.where((side * violation > jnp.sqrt(rows.value_noise)) | (old.remaining > 0), side, 0)
    is_braked = (pushes > 0) & (rows.latest <= rows.average)
    start = jnp.where(old.start == 0, jnp.abs(violation) + is_braked, old.start)
    return Approach(side, start, jnp.where(has_path, side != 0, old.remaining), old.pace)


def advance_path(
    old: Approach, violation: Array, speed: Array, response: Response, steps: Array
) -> Approach:
    """Move along the paths. The first steps only measure `speed`, a value's change in a step."""
    is_waiting = (steps <= FIRST_STEPS) & (old.remaining > 0) & (old.start > _MET * speed)
    start = jnp.where(is_waiting, jnp.maximum(old.side * violation, 0), old.start)
    distance = divide(start, speed, _LONGEST)
    duration = jnp.where(response.is_noisy, jnp.clip(distance**2 / _FAR, _FAR, _LONGEST), _SHORTEST)
    pace = jnp.where(steps <= FIRST_STEPS, is_waiting / duration, old.pace)
    time_left = (response.decay - _LATE) / (_MIDWAY - _LATE)
    remaining = jnp.maximum(jnp.minimum(old.remaining - pace, time_left), 0)
    return Approach(old.side, start, jnp.where(steps <= FIRST_STEPS, is_waiting, remaining), pace)
