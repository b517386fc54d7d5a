"""The kinds of term that an objective or a constraint can be."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxpen._base.tree import PyTree, Static
from jaxpen._problem.tail import Tail
from jaxpen._problem.traced import Traced

Outer = Callable[[PyTree, PyTree], ArrayLike]


def outer_of(term: Any) -> Any:
    return getattr(term, "outer", None)


def output_of(term: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype of a traced term's value."""
    if isinstance(outer := outer_of(term), Tail):
        return jax.ShapeDtypeStruct((), term.fn.code.outputs.dtype)
    return (outer or term.fn).code.outputs


def _register(cls: type, functions: tuple[str, ...], leaves: tuple[str, ...]) -> None:
    """A user's function is static data. A traced one has leaves of its own.

    `outer` is a child only where it is given, so other terms keep the first release's structure.
    """

    def flatten(term: Any) -> tuple[list[tuple[Any, Any]], tuple[str] | None]:
        extra = None if outer_of(term) is None else ("outer",)
        code = (*functions, *(extra or ()))
        fields = {name: getattr(term, name) for name in (*code, *leaves)}
        fields |= {f: Static(fields[f]) for f in code if not isinstance(fields[f], Traced | Tail)}
        return [(jax.tree_util.GetAttrKey(name), value) for name, value in fields.items()], extra

    def unflatten(extra: tuple[str] | None, children: Any) -> Any:
        code = (*functions, *(extra or ()))
        fields = dict(zip((*code, *leaves), children, strict=True))
        fields |= {f: fields[f].value for f in code if isinstance(fields[f], Static)}
        return cls(**fields)

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A plain callable `fn(params)` as an exact term."""

    fn: Callable[[PyTree], ArrayLike]

    def __call__(self, params: PyTree) -> ArrayLike:
        return self.fn(params)


@dataclasses.dataclass(frozen=True, eq=False)
class Exact:
    """The exact term `fn(params, args)`, for a pytree of arrays `args`."""

    fn: Callable[[PyTree, PyTree], ArrayLike]
    args: PyTree

    def __call__(self, params: PyTree) -> ArrayLike:
        return self.fn(params, self.args)


@dataclasses.dataclass(frozen=True, eq=False)
class FiniteSum:
    """The mean of `fn(params, row)` over the leading axis of the pytree `data`.

    With `weights`, one non-negative number per row, it is the weighted mean: a mask gives a
    group's mean. A row of weight zero is padding, and may hold anything.

    With `outer`, `fn` may return any pytree of arrays, and the term is `outer(params, means)` of
    their means: a ratio, a variance, a gap between groups.
    """

    fn: Callable[[PyTree, PyTree], PyTree]
    data: PyTree
    weights: ArrayLike | None = dataclasses.field(default=None, kw_only=True)
    outer: Outer | None = dataclasses.field(default=None, kw_only=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Expectation:
    """The mean of `fn(params, sample(key))` over PRNG keys. `sample` makes one draw.

    With `outer`, the term is `outer(params, means)`, as for a `FiniteSum`.
    """

    fn: Callable[[PyTree, PyTree], PyTree]
    sample: Callable[[Array], PyTree]
    outer: Outer | None = dataclasses.field(default=None, kw_only=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Minibatch:
    """For `constrain` only: the mean of `fn(params, batch)` over the batches of a training loop.

    `example` is one batch, used only to learn the shape of the output. With `outer`, `fn`
    returns a pytree of the batch's means, and the term is `outer(params, means)` of their means
    over the batches.
    """

    fn: Callable[[PyTree, PyTree], PyTree]
    example: PyTree
    outer: Outer | None = dataclasses.field(default=None, kw_only=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Chance:
    """An inequality: some entry of `fn(params, row)` is positive with probability ≤ `at_most`.

    `term` is a `FiniteSum`, whose `weights` make the probability conditional, or an `Expectation`.
    Its `fn` returns the margins themselves, not a comparison. The constraint's value is the counted
    rate minus `at_most`, and no tolerance applies to it: a table's count must be within the limit,
    and so must a binomial bound on fresh draws.

    With `at_most=0`, every row of a `FiniteSum` that has weight must hold. The constraint's value
    is then the largest margin, and its multiplier the sum of the rows'.

    For `constrain`, `term` is a `Minibatch` whose `fn` returns the margins of each row along the
    first axis, or `(margins, weights)`.
    """

    term: FiniteSum | Expectation | Minibatch
    at_most: float = dataclasses.field(kw_only=True, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CVaR:
    """The mean of the worst (largest) share `tail` of a scalar `fn`: an objective or an inequality.

    `term` is a `FiniteSum` or an `Expectation`, or for `constrain` a `Minibatch`, as for `Chance`.
    For a limit, subtract it within `fn`.
    """

    term: FiniteSum | Expectation | Minibatch
    tail: float = dataclasses.field(kw_only=True, metadata={"static": True})


def is_exact(term: Any) -> bool:
    """Whether the term is exact, and the same throughout a run, as a working set is not."""
    return type(term) in (Function, Exact)


def level_of(term: Chance | CVaR) -> float:
    return term.at_most if isinstance(term, Chance) else term.tail


def unwrap_term(term: Any) -> Any:
    """The term that has the function and the rows."""
    return term.term if isinstance(term, Chance | CVaR) else term


_register(Function, ("fn",), ())
_register(Exact, ("fn",), ("args",))
_register(FiniteSum, ("fn",), ("data", "weights"))
_register(Expectation, ("fn", "sample"), ())
_register(Minibatch, ("fn",), ("example",))

Term = Function | Exact | FiniteSum | Expectation | Minibatch


def as_term(value: Any) -> Any:
    """Wrap a plain callable, so that it is static data. Anything else is left to be checked."""
    if isinstance(value, jax.tree_util.Partial):
        return Exact(_call_partial, value)
    return Function(value) if callable(value) and not isinstance(value, Term) else value


def _call_partial(params: PyTree, partial: jax.tree_util.Partial) -> ArrayLike:
    return partial(params)


def label_terms(role: str, terms: Any) -> list[tuple[str, Any]]:
    """Each term of `terms` (None, one, or a dict), under the label that messages give it.

    A dict is taken in the order of its sorted names, as JAX takes it.
    """
    if isinstance(terms, dict):
        return [(f'{role}["{name}"]', terms[name]) for name in sorted(terms)]
    return [] if terms is None else [(role, terms)]


def named_like(terms: Any, values: list[Any]) -> Any:
    """One value per term of `labelled(role, terms)`, in the structure of `terms`."""
    if isinstance(terms, dict):
        return dict(zip(sorted(terms), values, strict=True))
    return None if terms is None else values[0]
