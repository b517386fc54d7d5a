"""How much the readers accept. docs/data.md states the same numbers."""

MAX_TEXT_BYTES = 250_000_000
MAX_ENTRIES = 125_000_000
# Past this many categories, a column whose values mostly occur once is an identifier.
MAX_IDENTIFIER_CATEGORIES = 1000


def size_over_limit(rows: int, features: int) -> str | None:
    """Return a phrase with the size and the limit, if a dense matrix of this shape is too large."""
    if rows * features <= MAX_ENTRIES:
        return None
    return (
        f"{rows:,} x {features:,} numbers ({8e-9 * rows * features:,.1f} GB), over the limit of "
        f"{MAX_ENTRIES:,} ({8e-9 * MAX_ENTRIES:.1f} GB)"
    )
