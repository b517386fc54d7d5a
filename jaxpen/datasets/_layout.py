"""Which records are titles, which name the columns, and which are data."""

import difflib
import itertools
import operator
import re
from collections import Counter
from typing import NamedTuple

from jaxpen.datasets._cells import MISSING_NUMBERS, as_class, as_word
from jaxpen.datasets._records import Record, usual_length
from jaxpen.datasets._text import quote

TOP_RECORDS = 100
SAMPLE_CELLS = 20_000
POSITION = re.compile(r"-?[0-9]+")


class Layout(NamedTuple):
    """`headings` are the header, then any rows of groups or units. All have `width` cells."""

    width: int
    headings: list[Record]
    rows: list[Record]

    def title(self, position: int) -> str:
        """Return a column as messages name it."""
        name = self.headings[0].cells[position].strip() if self.headings else ""
        return f"column {quote(name) if name else position}"

    def position(self, column: str | int, argument: str) -> int:
        """Return where a column is, by its name in any case or by its position from 0."""
        if isinstance(column, str):
            for spelling in (str.strip, _as_name):
                for heading in self.headings:
                    names = map(spelling, heading.cells)
                    found = [i for i, name in enumerate(names) if name == spelling(column)]
                    if len(found) > 1:
                        raise ValueError(
                            f"{argument}: columns {found[0]} and {found[1]} are both named "
                            f"{quote(column)}. Give a position instead."
                        )
                    if found:
                        return found[0]
            if not POSITION.fullmatch(column):
                raise ValueError(
                    f"{argument}: no column is named {quote(column)}. " + self._choices(column)
                )
        if not -self.width <= int(column) < self.width:
            raise ValueError(
                f"{argument}: there is no column {column}. Positions run from 0 to "
                f"{self.width - 1}."
            )
        return int(column) % self.width

    def _choices(self, wanted: str) -> str:
        if not self.headings:
            return f"The file has no header, so give a position from 0 to {self.width - 1}."
        names = [name.strip() for name in self.headings[0].cells]
        if close := difflib.get_close_matches(wanted, names, n=1):
            return f"Did you mean {quote(close[0])}?"
        more = ", ..." if len(names) > 30 else "."
        return "The columns are " + ", ".join(map(quote, names[:30])) + more


def find_layout(records: list[Record], label: str | int) -> Layout:
    """Split the records at the first that reads like those below it."""
    sample = _sample_records(records)
    width = _width(sample)
    if width < 2:
        raise ValueError("the table needs two columns or more: a label and a feature.")
    columns = _Columns([record for record in sample if _fits(record, width)], width, label)
    headings: list[Record] = []
    start = 0
    for index, record in enumerate(records[:TOP_RECORDS]):
        if columns.is_note(record):
            # A doubtful note is dropped only if a header follows. Otherwise it is refused as data.
            may_be_short = not headings or _is_comment(record, width)
            droppable = columns.is_surely_no_data(record) and (may_be_short or _fits(record, width))
            if start == index and droppable:
                start = index + 1
        elif columns.is_heading(record, is_first=not headings):
            headings.append(Record(record.line, record.cells[:width]))
            start = index + 1
        else:
            break
    # Files joined end to end repeat their header.
    repeats = {heading.cells for heading in headings}
    rows = [
        _as_row(record, width)
        for record in records[start:]
        if record.cells[:width] not in repeats and not _is_comment(record, width)
    ]
    if len(rows) < 2:
        raise ValueError("the table has fewer than two rows of data.")
    headings.sort(key=lambda heading: -len(set(heading.cells) - {""}))
    return Layout(width, headings, rows)


class _Evidence(NamedTuple):
    """How a record's cells compare with the rest of their columns."""

    numbers: list[float]  # in columns of numbers
    misplaced_words: int  # in columns of numbers
    known_words: int  # that other records have too
    new_words: int


class _Columns:
    """What the columns hold, judged from a sample of the records."""

    def __init__(self, sample: list[Record], width: int, label: str | int) -> None:
        self.width = width
        rows = [tuple(map(as_class, record.cells[:width])) for record in sample]
        self.numeric = [_mostly_numbers(column) for column in zip(*rows, strict=True)]
        if any(self.numeric):
            # A row with no numbers counts once, so that a repeated header is not taken for data.
            wordy = {row for row in rows if not any(isinstance(value, float) for value in row)}
            rows = [row for row in rows if row not in wordy] + list(wordy)
        self.counts = [Counter(column) for column in zip(*rows, strict=True)]
        self.label, self.named_line = _locate_label(sample[:TOP_RECORDS], width, label)

    def is_note(self, record: Record) -> bool:
        """Return whether a record is a title or an export detail, which spreadsheets pad."""
        if not _fits(record, self.width):
            return True
        if record.cells[self.label].strip():
            return False
        # A row of units has dashes under the columns that have none.
        telling = sum(as_class(cell) not in MISSING_NUMBERS for cell in record.cells)
        return not telling or _count_filled(record) <= max(2, self.width / 2)

    def is_surely_no_data(self, record: Record) -> bool:
        evidence = self._evidence(record)
        if record.cells[0].startswith("#"):
            return True
        # A header that is one name short could be short at either end.
        short_header = len(record.cells) == self.width - 1 and _count_filled(record) > 2
        return not (evidence.numbers or evidence.known_words or short_header)

    def is_heading(self, record: Record, is_first: bool) -> bool:
        numbers, misplaced, known, new = self._evidence(record)
        if known and not is_first and misplaced <= max(known, len(numbers)):
            return False
        if misplaced > len(numbers) and misplaced + new > known:
            return True
        classes, label = self.counts[self.label], as_class(record.cells[self.label])
        third_class = label != "" and classes[label] == 1 and len(classes.keys() - {""}) > 2
        if self.width > 2 and record.cells == tuple(map(str, range(self.width))):
            if not third_class:
                raise ValueError(
                    f"line {record.line} could be data or the columns' numbers. "
                    "Give the table a header of words."
                )
            return True
        if is_first and self._is_header_of_indexed_array(record):
            return True
        if label != "" and not numbers and not known:
            return True
        if not third_class:
            return False
        if record.line == self.named_line:
            return True
        # Years and indices name columns. Other numbers are more likely a row with a bad label.
        steps = {after - before for before, after in itertools.pairwise(numbers)}
        named_features = misplaced > self.numeric[self.label] and all(n % 1 == 0 for n in numbers)
        return misplaced + new > known and (named_features or not numbers or steps == {1})

    def _is_header_of_indexed_array(self, record: Record) -> bool:
        """Return whether a record is `,0,1,2`, as pandas writes above an array with its index."""
        if record.cells[: self.width] != ("", *map(str, range(self.width - 1))):
            return False
        row_names = self.counts[0]
        is_whole = all(isinstance(name, str) or name % 1 == 0 for name in row_names)
        return is_whole and max(row_names.values()) == 1

    def _evidence(self, record: Record) -> _Evidence:
        numbers, misplaced, known, new = [], 0, 0, 0
        itself = int(_fits(record, self.width))
        for cell, counts, numeric in zip(record.cells, self.counts, self.numeric, strict=False):
            value = as_class(cell)
            if numeric and isinstance(value, float):
                numbers.append(value)
            elif numeric:
                misplaced += value not in MISSING_NUMBERS
            elif value != "":
                known += counts[value] > itself
                new += counts[value] <= itself
        return _Evidence(numbers, misplaced, known, new)


def _locate_label(top: list[Record], width: int, label: str | int) -> tuple[int, int | None]:
    """Return the label's likely position before the header is known, and the line naming it."""
    is_position = not isinstance(label, str) or POSITION.fullmatch(label)
    if is_position and -width <= int(label) < width:
        return int(label) % width, None
    for record in top:
        names = [_as_name(cell) for cell in record.cells[:width]]
        if _as_name(str(label)) in names and _count_filled(record) > 1:
            return names.index(_as_name(str(label))), record.line
    return width - 1, None


def _sample_records(records: list[Record]) -> list[Record]:
    """Return the top, and records from all the way down: a table may be sorted by its label."""
    wanted = max(20, SAMPLE_CELLS // max(1, usual_length(records[:TOP_RECORDS])))
    return records[:TOP_RECORDS] + records[: TOP_RECORDS - 1 : -max(1, len(records) // wanted)]


def _width(sample: list[Record]) -> int:
    """Return the number of columns, without those at the end that have no name and no value."""
    length = usual_length(sample)
    usual = [record.cells for record in sample if len(record.cells) == length]
    while length and not any(map(str.strip, map(operator.itemgetter(length - 1), usual))):
        length -= 1
    return length


def _as_row(record: Record, width: int) -> Record:
    if len(record.cells) == width:
        return record
    if not _fits(record, width):
        raise ValueError(
            f"line {record.line} has {len(record.cells)} cell(s), starting with "
            f"{quote(record.cells[0])}, but the table has {width} columns. Complete or delete "
            "the line, and put quotes round any cell that holds the separator."
        )
    return Record(record.line, record.cells[:width])


def _fits(record: Record, width: int) -> bool:
    return len(record.cells) >= width and not "".join(record.cells[width:]).strip()


def _is_comment(record: Record, width: int) -> bool:
    return record.cells[0].startswith("#") and not _fits(record, width)


def _count_filled(record: Record) -> int:
    return sum(bool(cell.strip()) for cell in record.cells)


def _mostly_numbers(column: tuple[float | str, ...]) -> bool:
    present = [value for value in column if value not in MISSING_NUMBERS]
    return 2 * sum(isinstance(value, float) for value in present) >= max(len(present), 1)


def _as_name(cell: str) -> str:
    """Normalise a column's name. `numpy.savetxt` writes its header as a comment."""
    return as_word(cell).removeprefix("# ")
