"""A column of cells to numbers, categories or labels."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxpen.datasets._cells import (
    MISSING_WORDS,
    PLAIN_DECIMAL,
    as_class,
    as_number,
    as_word,
    is_missing_number,
)
from jaxpen.datasets._text import quote

PLAIN_CHARACTERS = re.compile(r"[0-9eE+\-. ]*")
LIKE_THOUSANDS = re.compile(r" *[+-]?[1-9][0-9]{0,2}\.[0-9]{3} *")
DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    r"|(\d\d?[- ])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ](\d\d?, )?\d{2,4})"
    r"([t ]\d\d?:.*)?"
)
LEADING_NUMBER = re.compile(r"[+-]?\.?\d")
# Up to this many categories, a column is taken for what it seems.
FEW_CATEGORIES = 20
# The negative classes that alphabetical order would put last.
NEGATIVE_WORDS = frozenset({"-", "no", "nein", "nee", "nej", "ne", "нет"})


class Column(NamedTuple):
    """Row `i`, on line `lines[i]`, holds `cells[codes[i]]`. Each distinct cell is read once."""

    title: str
    cells: list[str]
    codes: np.ndarray
    lines: np.ndarray

    def example(self, code: int | np.integer) -> str:
        """Return a cell and the first line that has it."""
        return f"{quote(self.cells[code])} on line {self.lines[np.argmax(self.codes == code)]}"

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.cells))


class Numbers(NamedTuple):
    """The value of each distinct cell (NaN if missing), under each decimal mark that fits all."""

    column: Column
    readings: dict[str, np.ndarray]


class Categories(NamedTuple):
    column: Column
    size: int
    codes: np.ndarray


def read_numbers(column: Column) -> Numbers | None:
    """Return the column as numbers, or None if most of it is words."""
    if (plain := _read_plain_numbers(column.cells)) is not None:
        return Numbers(column, {".": plain})
    numbers = [as_number(cell) for cell in column.cells]
    is_number = np.array([number is not None for number in numbers])
    is_word = ~is_number & ~np.array([is_missing_number(cell) for cell in column.cells])
    counts = column.counts()
    if not is_number.any() or counts[is_word].sum() > counts[is_number].sum():
        return None
    if is_word.any():
        raise ValueError(
            f"{column.title} is mostly numbers, but has {column.example(np.argmax(is_word))}. "
            "Correct or empty that cell, or list the column as categorical."
        )
    units = {number.unit: code for code, number in enumerate(numbers) if number is not None}
    if len(units) > 1:
        first, second, *_ = map(column.example, units.values())
        raise ValueError(f"{column.title} mixes units: {first} and {second}. Use one unit.")
    readings = {
        ".": np.array([number and number.with_point for number in numbers], float),
        ",": np.array([number and number.with_comma for number in numbers], float),
    }
    misfits = {mark: is_number & np.isnan(values) for mark, values in readings.items()}
    if all(misfit.any() for misfit in misfits.values()):
        first, second = (column.example(np.argmax(misfit)) for misfit in misfits.values())
        raise ValueError(
            f"{column.title} mixes decimal commas and points: {first} and {second}. Use one."
        )
    return Numbers(column, {mark: readings[mark] for mark in readings if not misfits[mark].any()})


def _read_plain_numbers(cells: list[str]) -> np.ndarray | None:
    """Convert numbers at NumPy's speed, if they are plain and no decimal comma could fit."""
    if not PLAIN_CHARACTERS.fullmatch("".join(cells)) or not any(cells):
        return None
    pointed = [cell for cell in cells if "." in cell]
    if pointed and all(map(LIKE_THOUSANDS.fullmatch, pointed)):
        return None
    try:
        return np.array([cell or "nan" for cell in cells], float)
    except ValueError:
        return None


def find_decimal_marks(columns: Sequence[Numbers]) -> set[str]:
    """Return the marks shown by the columns that can be read in one way only."""
    return {
        next(iter(readings))
        for column, readings in columns
        if len(readings) == 1 and any("." in cell or "," in cell for cell in column.cells)
    }


def standardise(numbers: Numbers, marks: set[str], separator: str) -> np.ndarray:
    """Return each row's value at mean 0 and variance 1, with NaN where it is missing."""
    column, readings = numbers
    results = {mark: _standardise(column, values) for mark, values in readings.items()}
    first, *others = results.values()
    # If every cell is like 1.234, the two readings differ by a factor, which drops out.
    if all(np.allclose(first, other, rtol=0, atol=1e-9, equal_nan=True) for other in others):
        return first
    if len(marks) == 1:
        return results[next(iter(marks))]
    doubtful = np.argmax(np.abs(readings["."] - readings[","]) > 0)
    if separator in ", " and not marks and "." in column.cells[doubtful]:
        return results["."]
    raise ValueError(
        f"{column.title}: {column.example(doubtful)} could be {readings['.'][doubtful]:g} or "
        f"{readings[','][doubtful]:g}, and the other columns do not settle it. Save the numbers "
        "without thousands separators or, if these are decimals, with a fourth decimal place."
    )


def _standardise(column: Column, values: np.ndarray) -> np.ndarray:
    if np.isinf(values).any():
        raise ValueError(
            f"{column.title} has {column.example(np.argmax(np.isinf(values)))}, which is not a "
            "finite number. Correct or empty that cell."
        )
    if np.nanmin(values) == np.nanmax(values):
        return np.where(np.isnan(values), np.nan, 0.0)[column.codes]
    # Scaling by a power of two is exact, and keeps the squares from overflowing.
    _, exponent = np.frexp(np.nanmax(np.abs(values)))
    rows = np.ldexp(values, -exponent)[column.codes]
    return (rows - np.nanmean(rows)) / np.nanstd(rows)


def find_doubt(column: Column) -> str | None:
    """Return a warning, if a column that is not numbers looks like a quantity all the same."""
    words = {as_word(cell) for cell in column.cells[:1000]} - MISSING_WORDS
    if words and all(map(DATE.fullmatch, words)):
        finding = "holds dates"
    elif sum(bool(LEADING_NUMBER.match(word)) for word in words) > FEW_CATEGORIES:
        finding = "has many values that start with a number"
    else:
        return None
    return (
        f"{column.title} {finding}, and each is read as a category. Turn them into plain numbers "
        "to keep their order, or list the column as categorical."
    )


def read_categories(column: Column, note: Callable[[str], None]) -> Categories:
    """Return categories in order: missing, then numbers by value, then words alphabetically."""
    keys = [_category(cell) for cell in column.cells]
    first_code: dict[Decimal | str, int] = {}
    respelled = None
    for code, key in enumerate(keys):
        first = first_code.setdefault(key, code)
        differs = column.cells[first].strip() != column.cells[code].strip()
        if differs and key != "" and respelled is None:
            respelled = f"{column.example(first)} and {column.example(code)}"
    if respelled:
        note(f"{column.title}: {respelled} are read as one category.")
    order = sorted(first_code, key=lambda key: (key != "", isinstance(key, str), key))
    rank = {key: position for position, key in enumerate(order)}
    size = 0 if order == [""] else len(order)
    return Categories(column, size, np.array([rank[key] for key in keys])[column.codes])


def _category(cell: str) -> Decimal | str:
    word = as_word(cell)
    if PLAIN_DECIMAL.fullmatch(word):
        # Not a float, which would merge long codes.
        return Decimal(word)
    return "" if word in MISSING_WORDS else word


def read_labels(column: Column) -> np.ndarray:
    """Return +1 for the larger number or the later word, and -1 for the other."""
    keys = [as_class(cell) for cell in column.cells]
    if "" in keys:
        raise ValueError(
            f"the label, {column.title}, is missing: {column.example(keys.index(''))}. "
            "Fill in or delete the rows that have no label, or choose another label column."
        )
    sizes: dict[float | str, int] = {}
    for key, count in zip(keys, column.counts(), strict=True):
        sizes[key] = sizes.get(key, 0) + count
    if len(sizes) != 2:
        commonest = sorted(sizes, key=lambda key: -sizes[key])[:4]
        examples = ", ".join(column.example(keys.index(key)) for key in commonest)
        raise ValueError(
            f"the label, {column.title}, must have two classes but has {len(sizes):,}: "
            f"{examples}{', ...' if len(sizes) > 4 else '.'} Correct the labels, or name the "
            "label column (the default is the last)."
        )
    positive = max(sizes, key=lambda key: (key not in NEGATIVE_WORDS, isinstance(key, str), key))
    return np.array([1.0 if key == positive else -1.0 for key in keys])[column.codes]
