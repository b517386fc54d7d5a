"""Delimited text to records: the separator, and each record's cells and line."""

import contextlib
import csv
import itertools
import re
import sys
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from jaxpen.datasets._cells import as_number

SEPARATORS = (",", ";", "\t", "|")
SAMPLE_RECORDS = 500


class Record(NamedTuple):
    line: int
    cells: tuple[str, ...]


def split_records(text: str) -> tuple[list[Record], str]:
    """Return the records that are not blank, and the separator."""
    lines = text.split("\n")
    # Excel's way to state the separator.
    if stated := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        separator, lines[0] = stated[1], ""
    else:
        separator = _find_separator(lines)
    return list(_parse_records(lines, separator)), separator


def usual_length(records: list[Record]) -> int:
    """Return the commonest number of cells; in a tie the larger, since titles are short."""
    counts = Counter(len(record.cells) for record in records)
    return max(counts, key=lambda length: (counts[length], length), default=0)


def _parse_records(lines: list[str], separator: str) -> Iterator[Record]:
    padding = " \t" if separator == " " else ""
    source = (line.strip(padding) + "\n" for line in lines)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line:
                _refuse_swallowed_rows(cells, separator, line)
            if "".join(cells).strip() and not cells[0].startswith("```"):
                # Interned, a million repeats of a category cost one string.
                yield Record(line, tuple(map(sys.intern, cells)))
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f"a cell on line {line} is over {csv.field_size_limit():,} characters long. "
            "Look there for a quote that is not closed."
        ) from None


def _refuse_swallowed_rows(cells: list[str], separator: str, line: int) -> None:
    """Refuse a cell that holds a row's worth of separators for each of its line breaks."""
    for cell in cells:
        breaks = cell.rstrip("\n").count("\n")
        if breaks and cell.count(separator) >= breaks * max(len(cells) - 1, 1):
            raise ValueError(
                f"a quote on line {line} is not closed there, and takes in the rows below it. "
                "Close it or remove it."
            )


def _find_separator(lines: list[str]) -> str:
    """Return the separator that gives the longest run of equal records, then the cleanest cells."""
    scores = {separator: _score_separator(lines, separator) for separator in SEPARATORS}
    best = max(scores.values())
    winners = [separator for separator in SEPARATORS if scores[separator] == best]
    if best[0] == 0:
        if _score_separator(lines, " ")[0] > 0:
            return " "
        raise ValueError(
            "found no comma, semicolon, tab, bar or space that splits the rows into columns. "
            "A table needs a label and at least one feature."
        )
    if len(winners) > 1:
        raise ValueError(
            f"the separator could be {winners[0]!r} or {winners[1]!r}. "
            f"Add a first line that says which, such as sep={winners[0]}"
        )
    return winners[0]


def _score_separator(lines: list[str], separator: str) -> tuple[int, int]:
    sample: list[Record] = []
    try:
        sample.extend(itertools.islice(_parse_records(lines, separator), SAMPLE_RECORDS))
    except ValueError:
        # Bad quoting is reported once the separator is known. Until then, plain splits will do.
        unquoted = [line.replace('"', "") for line in lines[:SAMPLE_RECORDS]]
        with contextlib.suppress(ValueError):
            sample = list(_parse_records(unquoted, separator))
    length = usual_length(sample)
    if length < 2:
        return 0, 0
    runs = itertools.groupby(sample, key=lambda record: len(record.cells))
    longest = max((list(run) for size, run in runs if size == length), key=len)
    other_separators = sum(
        any(other in cell for other in SEPARATORS) and as_number(cell) is None
        for record in longest[:20]
        for cell in record.cells
    )
    return len(longest), -other_separators
