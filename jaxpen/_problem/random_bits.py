"""A sampler as a function of uniform bits, which the caller may choose.

Every draw in JAX comes from the primitive `random_bits`. Each key that a function derives from its
own is numbered by its path of splits and folds, so two reads of one key get the same bits. A key
that goes where it cannot be followed, as into a rejection loop or a callback, keeps its
pseudo-random bits, and so do all keys derived from it.
"""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxpen._base.jaxprs import CALLS, scan_layout
from jaxpen._base.tree import PyTree, is_key
from jaxpen._problem.dataflow import Place, number_equations
from jaxpen._problem.interpreter import Interpreter
from jaxpen._problem.traced import Code, Traced

MOST_DIMENSIONS = 2**12

Site = tuple[Place, int]
"""A `random_bits` equation: the place of its body, and its number among that body's."""

_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "slice": lambda a, start_indices, limit_indices, strides: a[
        tuple(map(slice, start_indices, limit_indices, strides or [None] * a.ndim))
    ],
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "broadcast_in_dim": lambda a, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(a, [n for n in range(len(shape)) if n not in broadcast_dimensions]), shape
    ),
    "squeeze": lambda a, dimensions: a.squeeze(dimensions),
    "reshape": lambda a, new_sizes, dimensions, **_: (
        a.transpose(dimensions) if dimensions else a
    ).reshape(new_sizes),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "add": np.add,
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
}
"""The operations through which keys, and the integers that are folded into them, are followed."""


class RandomBits(NamedTuple):
    """The bits of a function that can be chosen.

    Attributes:
        coordinates: For each site, the coordinates that it reads at each visit.
        dtype: That of the widest read. A narrower one takes the leading bits.
        is_complete: Whether they are all the randomness that the function has.
    """

    coordinates: dict[Site, np.ndarray]
    dimensions: int
    dtype: np.dtype
    is_complete: bool


@functools.lru_cache(256)
def find_random_bits(code: Code) -> RandomBits:
    """Return the bits that `code` draws from its last input, which is a key."""
    keys, inputs = _KeyTree(), [None] * (len(code.first_argument) - 1)
    keys.lose(code.jaxpr.jaxpr.outvars, keys.follow(code.jaxpr, (), [*inputs, np.array(0)]))
    chosen = dict(keys.reads)
    while True:
        plain = {key for site in keys.reads.keys() - chosen for key in keys.reads[site].numbers()}
        forms = collections.defaultdict[int, set[Any]](set)
        for read in chosen.values():
            for key in read.numbers():
                forms[key].add((read.shape, read.width))
        unfit = {key for key in forms if key in plain or len(forms[key]) > 1 or keys.is_lost(key)}
        kept, starts, size = {}, dict[int, int](), 0
        for site, read in chosen.items():
            new, each = [k for k in read.numbers() if k not in starts], math.prod(read.shape)
            if unfit.isdisjoint(read.numbers()) and size + len(new) * each <= MOST_DIMENSIONS:
                starts |= {key: size + n * each for n, key in enumerate(new)}
                kept[site], size = read, size + len(new) * each
        if len(kept) == len(chosen):
            break
        chosen = kept

    def coordinates(read: _Read) -> np.ndarray:
        first = np.vectorize(starts.get, [np.int32])(np.array(read.visits))
        within = np.arange(math.prod(read.shape), dtype=np.int32).reshape(read.shape)
        return first.reshape(first.shape + (1,) * within.ndim) + within

    return RandomBits(
        {site: coordinates(read) for site, read in chosen.items()},
        size,
        np.dtype(np.uint64 if any(read.width > 32 for read in chosen.values()) else np.uint32),
        len(chosen) == len(keys.reads) and not keys.lost and not code.jaxpr.effects,
    )


def call_with_bits(function: Traced, bits: Array, *args: PyTree) -> PyTree:
    """Return `function(*args)`, in which the coordinates of `find_random_bits` are `bits`."""
    chooser = _Chooser(find_random_bits(function.code), bits)
    outputs = chooser.run(function.typed_for(args), (), *function.inputs(args))
    return jax.tree.unflatten(jax.tree.structure(function.code.outputs), outputs)


class _Read(NamedTuple):
    shape: tuple[int, ...]
    width: int
    visits: list[np.ndarray]
    """The numbers of the keys that it reads, for each trip of the loops around it."""

    def numbers(self) -> list[int]:
        return list(dict.fromkeys(np.ravel(self.visits).tolist()))


class _KeyTree:
    """A walk in which a key is its number, an integer its value, and anything unknown None.

    The function's own key is number 0. A read of an unknown key is given number −1.
    """

    def __init__(self) -> None:
        self.reads: dict[Site, _Read] = {}
        self.lost: set[int] = set()
        self._parents, self._children = [-1], dict[tuple[int, int], int]()

    def is_lost(self, key: int) -> bool:
        is_known = key >= 0
        while key >= 0 and key not in self.lost:
            key = self._parents[key]
        return key >= 0 or not is_known

    def lose(self, atoms: Any, values: list[Any]) -> None:
        for atom, value in zip(atoms, values, strict=True):
            if value is not None and is_key(atom.aval):
                self.lost.update(np.ravel(value).tolist())

    def follow(self, function: Any, within: Place, inputs: list[Any]) -> list[Any]:
        jaxpr, ordinal = function.jaxpr, 0
        values = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return values.get(atom)
            return np.asarray(atom.val) if _is_followed(atom) else None

        for equation, place in number_equations(jaxpr, within):
            operands = list(map(read, equation.invars))
            if equation.primitive.name == "random_bits":
                self._note_read((within, ordinal), equation, *operands)
                ordinal += 1
            elif (results := self._apply(equation, place, operands)) is not None:
                values.update(zip(equation.outvars, results, strict=True))
            else:
                self.lose(equation.invars, operands)
        return list(map(read, jaxpr.outvars))

    def _note_read(self, site: Site, equation: Any, keys: Any) -> None:
        blank = _Read(tuple(equation.params["shape"]), equation.params["bit_width"], [])
        unknown = np.full(equation.invars[0].aval.shape, -1)
        self.reads.setdefault(site, blank).visits.append(unknown if keys is None else keys)

    def _apply(self, equation: Any, place: Place, operands: list[Any]) -> list[Any] | None:
        name, settings = equation.primitive.name, equation.params
        has_keys = any(is_key(atom.aval) for atom in equation.invars)
        if name in CALLS and has_keys:
            return self.follow(settings["jaxpr"], (*place, 0), operands)
        if name == "scan" and has_keys and settings["length"] <= MOST_DIMENSIONS:
            return self._unroll(equation, (*place, 0), operands)
        if any(a is None for a in operands) or not all(map(_is_followed, equation.outvars)):
            return None
        derive = np.vectorize(self._derive, [int])
        if name == "random_fold_in":
            return [derive(*operands)]
        if name == "random_split":
            # Entry i of a split may be the key with i folded in, so they get one number.
            indices = np.arange(math.prod(settings["shape"]))
            children = derive(operands[0][..., None], indices)
            return [children.reshape(equation.outvars[0].aval.shape)] if self._is_folding else None
        if name not in _IN_NUMPY:
            return None
        found = _IN_NUMPY[name](*operands, **settings)
        return list(map(np.asarray, found if isinstance(found, list) else [found]))

    @property
    def _is_folding(self) -> bool:
        """Under JAX's older generator, a split's keys depend on its size."""
        return jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]

    def _derive(self, parent: int, data: int) -> int:
        path = int(parent), int(data) % 2**32
        if path not in self._children:
            self._children[path] = len(self._parents)
            self._parents.append(path[0])
        return self._children[path]

    def _unroll(self, equation: Any, within: Place, operands: list[Any]) -> list[Any]:
        body, (fixed, carried) = equation.params["jaxpr"], scan_layout(equation)
        carry, scanned = operands[fixed : fixed + carried], operands[fixed + carried :]
        for trip in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
            entries = [None if a is None else np.asarray(a[trip]) for a in scanned]
            outputs = self.follow(body, within, [*operands[:fixed], *carry, *entries])
            carry = outputs[:carried]
            self.lose(body.jaxpr.outvars[carried:], outputs[carried:])
        return [*carry, *[None] * (len(equation.outvars) - carried)]


def _is_followed(atom: Any) -> bool:
    kind = atom.aval
    is_exact = is_key(kind) or jnp.issubdtype(getattr(kind, "dtype", float), jnp.integer)
    return is_exact and 0 < math.prod(kind.shape) <= MOST_DIMENSIONS


class _Chooser(Interpreter):
    """Its state counts the visits to each site within a loop."""

    def __init__(self, found: RandomBits, bits: Array) -> None:
        self._coordinates, self._bits = found.coordinates, bits
        self._bodies = {site[0][:n] for site in found.coordinates for n in range(len(site[0]) + 1)}
        self._site: Site = (), 0
        self.state = {s: np.int32(0) for s, visits in found.coordinates.items() if len(visits) > 1}

    def run(self, function: Any, within: Place, *inputs: Any) -> list[Any]:
        outer, self._site = self._site, (within, 0)
        outputs, self._site = super().run(function, within, *inputs), outer
        return outputs

    def apply(self, jaxpr: Any, equation: Any, place: Place, operands: list[Any]) -> list[Any]:
        if place and (*place, 0) in self._bodies:
            return self.enter(equation, place, operands) or []
        if equation.primitive.name == "random_bits":
            site, self._site = self._site, (self._site[0], self._site[1] + 1)
            if site in self._coordinates:
                unused = 8 * self._bits.dtype.itemsize - equation.params["bit_width"]
                return [(self._read(site) >> unused).astype(equation.outvars[0].aval.dtype)]
        return super().apply(jaxpr, equation, place, operands)

    def _read(self, site: Site) -> Array:
        visits = self._coordinates[site]
        if site in self.state:
            coordinates = jnp.asarray(visits)[self.state[site]]
            self.state = self.state | {site: self.state[site] + 1}
            return self._bits.at[coordinates].get(mode="promise_in_bounds")
        if visits.size and (np.diff(visits.ravel()) == 1).all():
            return self._bits[visits.min() : visits.max() + 1].reshape(visits.shape[1:])
        return self._bits[visits[0]]
