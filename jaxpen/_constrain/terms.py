"""The terms as the user gave them: checked, laid out, and traced as one program."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.tree import PyTree, Static
from jaxpen._constrain.correction import is_affordable
from jaxpen._constrain.layout import Entry, Layout
from jaxpen._constrain.leaves import Leaves, ParamsLayout
from jaxpen._constrain.outputs import PerExample, Reader, check_count
from jaxpen._constrain.program import Program
from jaxpen._constrain.replicas import Replicas
from jaxpen._problem.problem import as_terms
from jaxpen._problem.terms import Exact, Function, Minibatch, label_terms, named_like, unwrap_term
from jaxpen._result.result import Constraints

_JOINT_FORM = '(loss, {"equality": ..., "inequality": ...}), and optionally a third item, aux'


class Others(NamedTuple):
    """What a program returns beside the loss and each entry's values."""

    entries: Static
    places: list[Array]
    centres: dict[str, Any]
    aux: list[PyTree]


class Terms:
    """Separate terms, or the `joint` one. `batched` lists the separate ones that need a batch."""

    def __init__(self, equality: Any, inequality: Any, joint: Any, replicas: Replicas) -> None:
        self._given = Constraints(as_terms(equality), as_terms(inequality))
        self._terms = list(map(label_terms, Constraints._fields, self._given))
        self.replicas, self.joint = replicas, joint
        pairs = [pair for role in self._terms for pair in role]
        self.batched = [label for label, term in pairs if _validate(label, term)]
        if joint is not None and (pairs or not isinstance(joint, Minibatch) or joint.outer):
            raise TypeError(
                "joint takes the place of `equality` and `inequality`. It must be Minibatch(fn, "
                f"example), without `outer`, whose fn(params, batch) returns {_JOINT_FORM}."
            )

    def trace(self, point: ParamsLayout, x: Leaves, batch: PyTree, centres: Any) -> Program:
        """Return the program from the parameters' leaves to the loss and each entry's values."""
        return Program(lambda x: self._evaluate(point, x, batch, centres), x)

    def lay_out(self, point: ParamsLayout, corrects: bool) -> tuple[Layout, Any]:
        """Return the layout, and the shapes of the running means and quantiles."""
        if self.joint is not None:
            tree, centres = self._describe(point, self.joint.example)
        else:
            parts = [[self._describe_term(point, *pair) for pair in role] for role in self._terms]
            trees = ([tree for tree, _ in role] for role in parts)
            tree = Constraints(*map(named_like, self._given, trees))
            centres = {k: v for role in parts for _, each in role for k, v in each.items()}
        entries, structure = jax.tree.flatten(tree)
        corrects &= is_affordable(sum(e.size for e in entries if e.is_exact), point.size)
        sizes = jax.tree.structure(centres or None), point.structure.num_leaves, point.dtype
        layout = Layout(tuple(entries), structure, *sizes, self.joint is not None, corrects)
        return layout, centres or None

    def _evaluate(
        self, point: ParamsLayout, x: Leaves, batch: PyTree, centres: Any, only: Any = None
    ) -> tuple[list[Array], Others]:
        """Evaluate all the terms, or `only` one, given as a label and a term."""
        reader = Reader(point.tree(x), batch, dict(centres or {}), self.replicas, point.dtype)
        loss, roles, *aux = 0.0, self._given._asdict()
        if self.joint is not None:
            loss, roles, *aux = _check_joint(reader.call(self.joint))
        nodes = [only] if only else [(role, roles.get(role)) for role in Constraints._fields]
        trees = [None if node is None else reader.read(label, node) for label, node in nodes]
        outputs, structure = jax.tree.flatten(trees[0] if only else Constraints(*trees))
        entries = Static((tuple(output.entry for output in outputs), structure))
        places = [output.places for output in outputs if output.entry.is_table]
        values = [jnp.asarray(loss, point.dtype), *(output.values for output in outputs)]
        return values, Others(entries, places, reader.centres, aux)

    def _describe_term(self, point: ParamsLayout, label: str, term: Any) -> tuple[Any, Any]:
        example = getattr(unwrap_term(term), "example", None)
        if not isinstance(term, PerExample) or example is not None:
            return self._describe(point, example, (label, term))
        # An error only shows that the batch is something else. `update` reports the real ones.
        with contextlib.suppress(Exception):
            return self._describe(point, np.zeros(7, np.int32), (label, term))
        return Entry(label, (check_count(label, term),), True), {}

    def _describe(self, point: ParamsLayout, example: PyTree, only: Any = None) -> tuple[Any, Any]:
        """Return the tree of entries, of which those that ignore `example` are exact."""
        x, axes, reads = point.leaves(point.params), self.replicas.axes, None
        evaluate = functools.partial(self._evaluate, point, centres=None, only=only)
        # This fails if the example holds other things than arrays. Real errors recur below.
        with contextlib.suppress(Exception):
            program = Program(evaluate, x, example, axes=axes)
            reads = program.find_readers(len(x))
        if reads is None:
            program = Program(lambda x: evaluate(x, example), x, axes=axes)
        entries, structure = program.shapes[1].entries.value
        marked = (
            dataclasses.replace(entry, is_exact=not (reads is None or reads[n] or entry.is_table))
            for n, entry in enumerate(entries, 1)
        )
        return structure.unflatten(marked), program.shapes[1].centres


def _check_joint(output: Any) -> Any:
    roles = output[1] if isinstance(output, tuple | list) and len(output) in (2, 3) else None
    if not isinstance(roles, Mapping) or set(roles) - {*Constraints._fields} or jnp.ndim(output[0]):
        raise TypeError(f"joint: the function must return {_JOINT_FORM}. The loss is a scalar.")
    return output


def _validate(label: str, given: Any) -> bool:
    """Refuse what is not a term of `constrain`, and return whether it needs a batch."""
    term, kind = unwrap_term(given), type(given).__name__
    if term is not given and (not isinstance(term, Minibatch) or term.outer is not None):
        raise TypeError(
            f"{label}: in `constrain`, {kind} needs the rows of a batch. Give it Minibatch(fn, "
            "example), without `outer`, whose fn returns a value for each row."
        )
    if not isinstance(term, Function | Exact | Minibatch | PerExample):
        raise TypeError(
            f"{label} is a {kind}, not a term of `constrain`, which draws no samples. Use "
            "Minibatch(fn, example), whose fn takes the batch that you pass to update, a function "
            "of the parameters, an Exact or a PerExample. Give several as a dict by name."
        )
    if not callable(term.fn):
        raise TypeError(
            f"{label}: {type(term).__name__} was given something that is not a function. The forms "
            "are Exact(fn, args), Minibatch(fn, example) and PerExample(fn, count)."
        )
    return isinstance(term, Minibatch | PerExample)
