"""What one cell says: a number, a word or nothing."""

import re
import unicodedata
from typing import NamedTuple

MISSING_WORDS = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"})
# Among words these are values like any other; among numbers they can only be gaps.
MISSING_NUMBERS = MISSING_WORDS | {"none", "missing", "-nan", "-", "--", "–", "—"}

FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
SIGNS_AND_SPACES = str.maketrans("−–’\u00a0\u202f\u2009", "--'   ")
TO_ASCII = FULL_WIDTH | SIGNS_AND_SPACES
PLAIN_DECIMAL = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?")
UNIT = re.compile(r"[%$€£¥₹]")


def _digits_pattern(decimal_mark: str, group_mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group_mark} ']\d{{3}})+"
    in_lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group_mark == "," else ""
    whole = rf"(?:\d+|{grouped}{in_lakhs})"
    return re.compile(
        rf"[+-]?(?:{whole}(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+)(?:[eE][+-]?\d+)?"
    )


WITH_POINT, WITH_COMMA = _digits_pattern(".", ","), _digits_pattern(",", ".")
POINT_TO_PLAIN, COMMA_TO_PLAIN = str.maketrans("", "", ", '"), str.maketrans(",", ".", ". '")
INFINITY = re.compile(r"[+-]?(?:inf|infinity)", re.IGNORECASE)


class Number(NamedTuple):
    """A cell's value under each decimal mark, or None where it cannot be read that way."""

    with_point: float | None
    with_comma: float | None
    unit: str

    @property
    def value(self) -> float:
        """The value where the mark does not matter, or else that with a decimal point."""
        return self.with_point if self.with_point is not None else self.with_comma or 0.0


def as_word(cell: str) -> str:
    """Return the cell without what people do not mean: case, spacing, form, a full stop."""
    return " ".join(unicodedata.normalize("NFKC", cell).casefold().split()).removesuffix(".")


def as_number(cell: str) -> Number | None:
    """Return the number in a cell such as `1.5e3`, `1 234,5`, `(12)`, `12-`, `$5` or `7%`."""
    text = cell.translate(TO_ASCII).strip()
    unit = ""
    if found := UNIT.search(text):
        before, unit, after = text.partition(found[0])
        if before.strip("+-( ") and after.strip("-) "):
            return None
        text = before.strip() + after.strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if INFINITY.fullmatch(text):
        return Number(float(text), float(text), unit)
    with_point = float(text.translate(POINT_TO_PLAIN)) if WITH_POINT.fullmatch(text) else None
    with_comma = float(text.translate(COMMA_TO_PLAIN)) if WITH_COMMA.fullmatch(text) else None
    if with_point is None and with_comma is None:
        return None
    return Number(with_point, with_comma, unit)


def is_missing_number(cell: str) -> bool:
    return as_word(cell) in MISSING_NUMBERS


def as_class(cell: str) -> float | str:
    """Return a key under which `1` and `+1.0` agree, as do `Yes` and `yes.`. Missing is `""`."""
    if PLAIN_DECIMAL.fullmatch(cell):
        return float(cell)
    if (number := as_number(cell)) is not None:
        return number.value
    word = as_word(cell)
    return "" if word in MISSING_WORDS else word
