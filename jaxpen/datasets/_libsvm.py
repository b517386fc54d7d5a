"""LIBSVM's sparse text format to a dense matrix."""

import io
import itertools
import math
import re

import numpy as np

from jaxpen._base.extras import import_extra
from jaxpen.datasets import _limits
from jaxpen.datasets._text import FilePath, name_file_in_errors, quote, read_text

EXAMPLE_LINE = re.compile(
    r"^[ \t]*[+-]?[0-9.]+[ \t]+(?:qid:[0-9]+[ \t]+)?[0-9]+:[^\s:,;]+"
    r"(?:[ \t]+[0-9]+:|[ \t]*(?:#|$))",
    re.MULTILINE,
)
LARGEST_INDEX = 2**31 - 1


def read_libsvm(path: FilePath) -> tuple[np.ndarray, np.ndarray]:
    """Read a two-class file in LIBSVM's text format, `label index:value ...`.

    The values are not rescaled. Indices count from 1, or from 0 if the file has an index 0. The
    file may be compressed with gzip, bzip2 or xz. Needs the `data` extra.

    Args:
        path: The file.

    Returns:
        A dense `X` of shape (rows, features) and `y` of shape (rows,), both float64. `y` is +1
        for the larger label and -1 for the smaller.

    Raises:
        ValueError: If a line is malformed, there are not two classes, or `X` would hold over
            125 million numbers.
    """
    with name_file_in_errors(path):
        return parse_libsvm(read_text(path))


def looks_like_libsvm(text: str) -> bool:
    """Return whether the first lines have `label index:value`, with no header of a table."""
    lines = [line for line in text[:100_000].split("\n") if line.partition("#")[0].strip()]
    with_features = [line for line in lines[:20] if len(line.split()) > 1 or "," in line]
    matches = sum(bool(EXAMPLE_LINE.match(line)) for line in with_features)
    return 2 * matches > len(with_features)


def parse_libsvm(text: str) -> tuple[np.ndarray, np.ndarray]:
    """Do what `read_libsvm` does, on the file's text."""
    load = import_extra("sklearn.datasets", extra="data").load_svmlight_file
    try:
        features, labels = load(io.BytesIO(text.encode()))
    except (ValueError, OverflowError) as error:
        raise ValueError(_find_first_fault(text) or f"this is not LIBSVM text ({error}).") from None
    if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
        raise ValueError(_find_first_fault(text))
    if features.nnz == 0:
        raise ValueError("no line has a feature. Each must read `label index:value ...`.")
    if excess := _limits.size_over_limit(*features.shape):
        raise ValueError(
            f"with indices up to {features.shape[1]:,}, the dense matrix would hold {excess}. "
            "Keep fewer features or rows."
        )
    classes = np.unique(labels)
    if len(classes) != 2:
        examples = ", ".join(f"{label:g}" for label in classes[:5])
        raise ValueError(
            f"the labels must have two classes but have {len(classes):,}: {examples}"
            f"{', ...' if len(classes) > 5 else '.'} Use a binary data set."
        )
    return features.toarray(), np.where(labels == classes[1], 1.0, -1.0)


def _find_first_fault(text: str) -> str | None:
    """Describe the first malformed line. scikit-learn says that there is one, but not where."""
    for number, line in enumerate(text.split("\n"), start=1):
        if fault := _find_fault(line.partition("#")[0].split()):
            return f"line {number}: {fault}. A line must read `label index:value ...`."
    return None


def _find_fault(tokens: list[str]) -> str | None:
    if tokens and not _is_finite_number(tokens[0]):
        return f"the label {quote(tokens[0])} is not a finite number"
    indices = []
    for token in tokens[1:]:
        index, _, value = token.partition(":")
        if index == "qid":
            continue
        if not index.isdecimal() or not _is_finite_number(value):
            return f"{quote(token)} is not an index and a finite value"
        if float(index) > LARGEST_INDEX:
            return f"the index {quote(index)} is over the limit of {LARGEST_INDEX:,}"
        indices.append(int(index))
    for before, after in itertools.pairwise(indices):
        if after <= before:
            return f"index {after} follows {before}, but indices must rise"
    return None


def _is_finite_number(text: str) -> bool:
    try:
        return text.isascii() and math.isfinite(float(text))
    except ValueError:
        return False
