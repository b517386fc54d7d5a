"""Delimited text to a design matrix."""

import numbers
import operator
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from jaxpen._base.extras import import_extra
from jaxpen.datasets import _limits
from jaxpen.datasets._columns import (
    FEW_CATEGORIES,
    Categories,
    Column,
    Numbers,
    find_decimal_marks,
    find_doubt,
    read_categories,
    read_labels,
    read_numbers,
    standardise,
)
from jaxpen.datasets._layout import Layout, find_layout
from jaxpen.datasets._libsvm import looks_like_libsvm
from jaxpen.datasets._records import split_records
from jaxpen.datasets._text import FilePath, name_file_in_errors, read_text

Note = Callable[[str], None]


def read_table(
    path: FilePath,
    *,
    label: str | int | None = None,
    categorical: Iterable[str | int] | str | int = (),
) -> tuple[np.ndarray, np.ndarray]:
    """Read a delimited text file as features and two-class labels.

    The separator, header, title, decimal mark, encoding and compression are found from the
    content. Columns of numbers are standardised, and the others become one 0/1 column per
    category, all in the file's order. Needs the `data` extra.

    Args:
        path: The file.
        label: The label column, by name or by position from 0. The default is the last.
        categorical: Columns to one-hot although they hold numbers, by name or position.

    Returns:
        `X` of shape (rows, features) and `y` of shape (rows,), both float64. `y` is +1 for the
        larger number or the alphabetically later word, and -1 for the other.

    Raises:
        ValueError: If the file is ambiguous or damaged, or `X` would hold over 125 million
            numbers. The message names the line or the column.

    Warns:
        UserWarning: For each repair, such as a missing number set to its column's mean.
    """
    notes: list[str] = []
    with name_file_in_errors(path):
        text = read_text(path)
        if looks_like_libsvm(text):
            raise ValueError("this is LIBSVM text, not a table. Use read_libsvm.")
        examples = parse_table(text, label, categorical, notes.append)
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return examples


def parse_table(
    text: str, label: str | int | None, categorical: Iterable[str | int] | str | int, note: Note
) -> tuple[np.ndarray, np.ndarray]:
    """Do what `read_table` does, on the file's text. `note` is told of each repair."""
    label = _check_column(-1 if label is None else label, "label")
    if isinstance(categorical, str) or not isinstance(categorical, Iterable):
        categorical = [categorical]
    categorical = [_check_column(column, "categorical") for column in categorical]

    records, separator = split_records(text)
    layout = find_layout(records, label)
    label_position = layout.position(label, "label")
    one_hot = {layout.position(column, "categorical") for column in categorical}
    columns = _split_columns(layout)
    labels = read_labels(columns[label_position])

    features: list[Numbers | Categories] = []
    for position, column in enumerate(columns):
        if position == label_position:
            continue
        if position == 0 and _is_row_index(layout, column):
            note("the first column has no name and no repeats, so it is left out as row names.")
            continue
        features.append(_read_feature(column, position in one_hot, note))
    _check_size(features, len(labels), note)
    return _encode(features, len(labels), separator, note), labels


def _check_column(column: object, argument: str) -> str | int:
    if isinstance(column, str):
        return column
    if isinstance(column, numbers.Integral) and not isinstance(column, bool):
        return int(column)
    raise TypeError(f"{argument}: a column is given by its name or position, not by {column!r}.")


def _split_columns(layout: Layout) -> list[Column]:
    pandas = import_extra("pandas", extra="data")
    lines = np.array([row.line for row in layout.rows])
    rows = [row.cells for row in layout.rows]
    columns = []
    for position in range(layout.width):
        cells = np.fromiter(map(operator.itemgetter(position), rows), object, len(rows))
        codes, distinct = pandas.factorize(cells)
        columns.append(Column(layout.title(position), distinct.tolist(), codes, lines))
    return columns


def _read_feature(column: Column, one_hot: bool, note: Note) -> Numbers | Categories:
    if not one_hot:
        if as_numbers := read_numbers(column):
            return as_numbers
        if doubt := find_doubt(column):
            note(doubt)
    return read_categories(column, note)


def _is_row_index(layout: Layout, column: Column) -> bool:
    """Return whether a first column holds row names, which pandas and R leave unnamed."""
    names = {heading.cells[0].strip() for heading in layout.headings}
    return bool(names) and names <= {"", "Unnamed: 0"} and len(column.cells) == len(layout.rows)


def _width(feature: Numbers | Categories) -> int:
    return feature.size if isinstance(feature, Categories) else 1


def _check_size(features: list[Numbers | Categories], rows: int, note: Note) -> None:
    width = sum(map(_width, features))
    if width == 0:
        raise ValueError("the table has no features: all but the label column are empty.")
    if excess := _limits.size_over_limit(rows, width):
        widest = max(features, key=_width)
        raise ValueError(
            f"the encoded table would hold {excess}. The widest is {widest.column.title}, which "
            f"makes {_width(widest):,} feature(s). Delete it from the file, or read fewer rows."
        )
    for feature in features:
        if _width(feature) <= max(FEW_CATEGORIES, rows / 2):
            continue
        finding = (
            f"{feature.column.title} has {_width(feature):,} categories in {rows:,} rows, like an "
            f"identifier, a date or free text ({feature.column.example(0)})"
        )
        if _width(feature) > _limits.MAX_IDENTIFIER_CATEGORIES:
            raise ValueError(
                f"{finding}. The limit for such a column is "
                f"{_limits.MAX_IDENTIFIER_CATEGORIES:,}. Delete it, or turn it into plain numbers."
            )
        note(f"{finding}. Each becomes a feature.")


def _encode(
    features: list[Numbers | Categories], rows: int, separator: str, note: Note
) -> np.ndarray:
    marks = find_decimal_marks([feature for feature in features if isinstance(feature, Numbers)])
    matrix = np.zeros((rows, sum(map(_width, features))))
    start = 0
    for feature in features:
        if isinstance(feature, Numbers):
            values = standardise(feature, marks, separator)
            if (missing := np.isnan(values)).any():
                first = feature.column.example(feature.column.codes[np.argmax(missing)])
                note(
                    f"{feature.column.title}: {missing.sum():,} missing value(s) set to the "
                    f"column's mean. The first is {first}."
                )
            matrix[:, start] = np.where(missing, 0.0, values)
        elif feature.size:
            matrix[np.arange(rows), start + feature.codes] = 1.0
        else:
            note(f"{feature.column.title} has no values, so it is left out.")
        start += _width(feature)
    return matrix
