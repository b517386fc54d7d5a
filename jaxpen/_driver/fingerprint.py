"""What a checkpoint knows of the call that wrote it."""

import dataclasses
import functools
import hashlib
import json
import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpen._base.processes import sum_over_processes
from jaxpen._base.tree import PyTree
from jaxpen._data.disk import DiskArray
from jaxpen._driver.task import Call
from jaxpen._files.archive import key_bits, named_leaves
from jaxpen._problem.integers import would_wrap
from jaxpen._problem.jaxpr_key import jaxpr_key, values_in
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.terms import Chance, CVaR, Function, level_of, outer_of, output_of
from jaxpen._problem.widening import traced_functions

Fingerprint = dict[str, dict[str, Any]]

_WORDS_AT_ONCE = 2**18
_DEEPEST_SETTING = 4


def fingerprint(call: Call) -> Fingerprint:
    """Describe a call in short named entries, by section. Format 1 fixes how each one is made."""
    problem, (task, params, keys, *_) = {}, call
    outputs = [output_of(term) for _, term in labelled_terms(task.problem)]
    for (label, term), output in zip(labelled_terms(call.problem), outputs, strict=True):
        kind = "function" if isinstance(term, Function) else type(term).__name__
        kind += " with outer" * (outer_of(term) is not None)
        if isinstance(term, Chance | CVaR):
            kind += f" at {float(level_of(term))} of a {type(term.term).__name__}"
        problem[label] = f"{kind} of shape {list(output.shape)}"
        problem |= {f"{label} {name}": _describe_leaf(a) for name, a in named_leaves(term).items()}
    problem |= _describe_leaves("bounds", call.problem.bounds)
    problem |= {
        name: _describe_type(leaf) for name, leaf in named_leaves({"params": params}).items()
    }
    return {
        "problem": problem,
        "method": {"method": type(call.method).__name__},
        "settings": _encode_settings(call.method, depth=0),
        "key": {"key": _describe_leaf(keys)},
        "record": _describe_leaves("record", task.grid),
        "start": _describe_leaves("params", params),
    }


def code_digest(problem: Problem) -> str:
    """Return a hash of a traced problem's operations, and of the values that they close over.

    Equal hashes show that the code is unchanged, but for its callbacks. Unequal ones show nothing,
    since another version of JAX may trace the same code otherwise. So no file is refused for this.
    """
    digest = hashlib.sha256()
    for function in traced_functions(problem):
        operations = re.sub(" at 0x[0-9a-fA-F]+", "", repr(jaxpr_key(function.code.jaxpr.jaxpr)))
        # The key holds the numbers that are written in the code, but not the arrays on a device.
        within = (value for value in values_in(function.code.jaxpr) if isinstance(value, Array))
        contents = [_describe_leaf(value) for value in (*jax.tree.leaves(function), *within)]
        digest.update(repr((operations, contents)).encode())
    return digest.hexdigest()


def first_difference(saved: dict[str, Any], given: dict[str, Any]) -> str | None:
    """Describe the first entry in which two sections differ."""
    for name in {**given, **saved}:
        there, here = (json.dumps(side[name]) if name in side else None for side in (saved, given))
        if there != here and saved.get(name, ...) != given.get(name, ...):
            there, here = ((text or "absent").strip('"') for text in (there, here))
            return f"{name} is {there:.200} in the file and {here:.200} in this call"
    return None


def checksum(array: Any) -> int:
    """Return a 64-bit sum of the elements' bits, weighted by position, which adds over shards."""
    if isinstance(array, DiskArray):
        rest = (slice(None),) * (array.ndim - 1)
        blocks = ((block, (slice(first, None), *rest)) for first, block in array.scan())
        return sum(_block_sum(block, array.shape, index) for block, index in blocks) % 2**64
    if not isinstance(array, Array) or array.is_fully_replicated:
        whole = np.atleast_1d(np.asarray(array))
        return _block_sum(whole, whole.shape, (slice(None),) * whole.ndim)
    total = sum(
        _block_sum(np.asarray(shard.data), array.shape, shard.index)
        for shard in array.addressable_shards
        if shard.replica_id == 0
    )
    return (total if array.is_fully_addressable else sum_over_processes(total % 2**64)) % 2**64


def _block_sum(block: np.ndarray, shape: tuple[int, ...], index: tuple[slice, ...]) -> int:
    """Return Σ word × row's weight × column's weight, for the block at `index` of the whole."""
    if not block.size:
        return 0
    # Words of at most 32 bits: two flipped signs would cancel in the top bit of a 64-bit sum.
    word = np.dtype(f"u{min(block.itemsize, 4)}")
    words = block.itemsize // word.itemsize
    row_words = math.prod(shape[1:]) * words
    columns = np.arange(row_words, dtype=np.uint64).reshape(*shape[1:], words)[index[1:]].ravel()
    first_row, total = index[0].indices(shape[0])[0], 0
    column_weights, step = _splitmix64(2 * columns), max(1, _WORDS_AT_ONCE // len(columns))
    for start in range(0, len(block), step):
        rows = np.ascontiguousarray(block[start : start + step])
        by_row = rows.reshape(len(rows), -1).view(word).astype(np.uint64) @ column_weights
        positions = np.arange(first_row + start, first_row + start + len(rows), dtype=np.uint64)
        total += int(by_row @ _splitmix64(2 * positions + 1))
    return total % 2**64


def _splitmix64(positions: np.ndarray) -> np.ndarray:
    """Return odd pseudo-random weights, from the output function of SplitMix64."""
    bits = (positions + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits | np.uint64(1)


def _describe_leaves(name: str, tree: PyTree) -> dict[str, str]:
    return {path: _describe_leaf(leaf) for path, leaf in named_leaves({name: tree}).items()}


def _describe_leaf(leaf: Any) -> str:
    if not isinstance(leaf, Array | DiskArray):
        # As `on_device` would hold it.
        dtype = np.float32 if would_wrap(leaf) else np.asarray(leaf).dtype.newbyteorder("=")
        leaf = np.asarray(leaf, jax.dtypes.canonicalize_dtype(dtype))
    return f"{_describe_type(leaf)} with checksum {checksum(key_bits(leaf)):016x}"


def _describe_type(leaf: Any) -> str:
    return f"{leaf.dtype}{list(leaf.shape)}"


def _encode_settings(holder: Any, depth: int) -> dict[str, Any]:
    if dataclasses.is_dataclass(holder):
        names = [field.name for field in dataclasses.fields(holder)]
    else:
        names = list(getattr(holder, "_fields", None) or getattr(holder, "__dict__", ()))
    public = [name for name in names if not name.startswith("_")]
    return {name: _encode_setting(getattr(holder, name), depth + 1) for name in public}


def _encode_setting(value: Any, depth: int) -> Any:
    """Return a setting in JSON's types. Functions are code, which a checkpoint cannot know."""
    if isinstance(value, Array | np.ndarray | np.generic):
        value = key_bits(value)
        return _describe_leaf(value) if value.ndim or value.dtype.kind == "c" else value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, numbers.Number):
        return str(value)
    if depth > _DEEPEST_SETTING or (callable(value) and not dataclasses.is_dataclass(value)):
        return "code"
    inner = functools.partial(_encode_setting, depth=depth + 1)
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, Mapping):
        return {str(name): inner(item) for name, item in value.items()}
    return (
        _encode_settings(value, depth) if dataclasses.is_dataclass(value) else type(value).__name__
    )
