"""The term's name, and a remedy, for an error that tracing it raises."""

import contextlib
import traceback
from collections.abc import Iterator

from jax import errors

SCIPY_RECIPE = '"A SciPy routine as a term" in the manual (docs/from-scipy.md)'

_REMEDIES: dict[type[Exception], str] = {
    errors.TracerBoolConversionError: (
        "Python's `if`, `while`, `and`, `max` and `min` cannot test a traced value. Use jnp.where, "
        "jnp.maximum or jax.lax.cond."
    ),
    errors.TracerArrayConversionError: (
        "NumPy and SciPy cannot take a traced value. Use jax.numpy or jax.scipy, and jnp.asarray "
        f"on a table that a traced value indexes. For a routine that JAX lacks, see {SCIPY_RECIPE}."
    ),
    errors.NonConcreteBooleanIndexError: (
        "a mask of traced values cannot select entries, since shapes are fixed. Use jnp.where, or "
        "the `weights` of a FiniteSum."
    ),
    errors.TracerIntegerConversionError: (
        "a traced value cannot index a list or set a range. Index a jnp.asarray, or use "
        "jax.lax.fori_loop."
    ),
    errors.ConcretizationTypeError: (
        "a traced value cannot become a Python number, as in float(), `math` or a NumPy array's "
        "entry. Use jax.numpy throughout."
    ),
}
_ONE_ROW = (
    "`fn` sees one row or draw at a time, without the leading axis. Write row[0] for X[:, 0], and "
    "leave the mean over the rows to jaxpen."
)
_SPARSE_ROW = (
    "a sparse row is never made dense, so it supports only `row @ w` and `w @ row`, for a vector "
    "or a matrix. Scale `w` in place of the row, and pass any other column as an array of its own."
)
_PANDAS = (
    "pandas cannot take a traced value, nor JAX a frame or a series. Convert it with .to_numpy(), "
    "as in w @ frame.to_numpy(). That drops its labels, so first put it in the parameters' order."
)
_NO_LABELS = (
    "a term gets plain arrays, without labels, even where the start or the data is pandas'. Use a "
    "position, such as start.index.get_loc(label)."
)
_MISSING_AXIS = ("too many indices", "out of bounds for array of dimension", "tuple index out of")


@contextlib.contextmanager
def advising(label: str, *, sees_rows: bool = False) -> Iterator[None]:
    """Errors keep their type and their traceback, and gain `label`."""
    try:
        yield
    except Exception as error:
        if remedy := _remedy(error, sees_rows):
            error.args = (f"{label}: {remedy}\n\n{error}",)
        else:
            error.add_note(f"This was raised while jaxpen traced {label}.")
        raise


def _remedy(error: Exception, sees_rows: bool) -> str | None:
    if sees_rows and "SparseData" in str(error):
        return _SPARSE_ROW
    if sees_rows and any(words in str(error).lower() for words in _MISSING_AXIS):
        return _ONE_ROW
    if "<class 'pandas." in str(error):
        return _PANDAS
    if "does not support string indexing" in str(error):
        return _NO_LABELS
    # NumPy raises an error of its own from JAX's.
    causes = error, error.__cause__
    kind = next((k for k in _REMEDIES if any(isinstance(cause, k) for cause in causes)), None)
    if kind is None:
        return None
    frames = traceback.walk_tb(error.__traceback__)
    packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames}
    if "pandas" in packages:
        return _PANDAS
    if "scipy" in packages:
        return f"SciPy cannot take a traced value. Use jax.scipy, or see {SCIPY_RECIPE}."
    return _REMEDIES[kind]
