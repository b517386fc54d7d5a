"""A result's pytree in a file. Its structure is JSON, so loading runs no code from the file."""

import collections
import contextlib
import functools
import operator
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxpen._base.processes import spans_processes
from jaxpen._base.tree import PyTree
from jaxpen._files import archive
from jaxpen._files.archive import (
    Archive,
    checked_path,
    key_of,
    named_leaves,
    refusal,
    report_damage,
)


def save_tree(path: Any, tree: PyTree) -> None:
    path = checked_path("path", path)
    if spans_processes(tree) and jax.process_index() != 0:
        return
    arrays = {name: np.asarray(leaf) for name, leaf in named_leaves(tree).items()}
    archive.write(path, "result", Archive({"tree": _outline(tree, iter(arrays))}, arrays))


@contextlib.contextmanager
def load_tree(path: Any, templates: Mapping[str, PyTree]) -> Iterator[PyTree]:
    """Yield what `save_tree` wrote. An error in using it is reported as damage to the file.

    Args:
        path: The file.
        templates: For some paths through the outer dicts, a pytree whose structure to restore.
    """
    path = checked_path("path", path)
    header, arrays = archive.read(path, "result")
    with report_damage(path):
        leaves = {name: _put_on_device(array) for name, array in arrays.items()}
        tree = _rebuild(header["tree"], leaves)
    for place, template in templates.items():
        saved = [name for name in leaves if f"{name}/".startswith(f"{place}/")]
        wanted = [f"{place}/{name}".removesuffix("/") for name in named_leaves(template)]
        if not saved:
            continue
        if odd := sorted(set(saved) ^ set(wanted)):
            cause = f"does not match `like`: only one of them has {odd[0]}"
            raise refusal(path, cause, "Pass the start of the run that was saved.")
        *outer, last = place.split("/")
        holder = functools.reduce(operator.getitem, outer, tree)
        holder[last] = jax.tree.unflatten(jax.tree.structure(template), map(leaves.get, wanted))
    with report_damage(path):
        yield tree


def _put_on_device(array: np.ndarray) -> Any:
    """Return a JAX array, unless that would narrow float64 because x64 is off."""
    narrows = jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
    return array if narrows else jax.device_put(array)


def _outline(tree: PyTree, names: Iterator[str]) -> Any:
    """Return the structure of `tree`, with the next of `names` in the place of each leaf."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return next(names)
    entries = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    children = [_outline(child, names) for _, child in entries]
    kind = type(tree)
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        named = {"module": kind.__module__, "name": kind.__qualname__, "keys": tree._fields}
        return {"type": "namedtuple", **named, "children": children}
    if isinstance(tree, list | tuple):
        return {"type": "list" if isinstance(tree, list) else "tuple", "children": children}
    keys = [_plain_key(key_of(path[0])) for path, _ in entries]
    if len(set(keys)) < len(keys):
        keys = list(range(len(keys)))
    ordered = isinstance(tree, collections.OrderedDict)
    return {"type": "OrderedDict" if ordered else "dict", "keys": keys, "children": children}


def _rebuild(node: Any, leaves: Mapping[str, Any]) -> PyTree:
    """Return the pytree that `_outline` described. A class of the user's own has become a dict."""
    if node is None or isinstance(node, str):
        return None if node is None else leaves[node]
    children = [_rebuild(child, leaves) for child in node["children"]]
    if node["type"] == "namedtuple":
        return tuple.__new__(_find_namedtuple(node["module"], node["name"], node["keys"]), children)
    if node["type"] in ("list", "tuple"):
        return children if node["type"] == "list" else tuple(children)
    mapping = {"dict": dict, "OrderedDict": collections.OrderedDict}[node["type"]]
    return mapping(zip(map(_restore_key, node["keys"]), children, strict=True))


def _find_namedtuple(module: str, name: str, fields: list[str]) -> type:
    """Return the class itself if it is already imported, or else one with the same fields."""
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    is_tuple = isinstance(found, type) and issubclass(found, tuple)
    if is_tuple and getattr(found, "_fields", None) == tuple(fields):
        return found
    return collections.namedtuple(name.rpartition(".")[2], fields, rename=True)


def _plain_key(key: Any) -> Any:
    if isinstance(key, tuple):
        return tuple(map(_plain_key, key))
    key = key.item() if isinstance(key, np.generic) else key
    return key if key is None or isinstance(key, str | int | float) else str(key)


def _restore_key(key: Any) -> Any:
    return tuple(map(_restore_key, key)) if isinstance(key, list) else key
