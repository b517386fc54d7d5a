"""A file's text, whatever its compression, encoding and line ends."""

import contextlib
import gzip
import io
import math
import os
import re
import zlib
from collections.abc import Iterator

from jaxpen._base.extras import import_extra
from jaxpen.datasets import _limits

FilePath = str | os.PathLike[str]

# In order of preference. In a wrong single-byte encoding digits are still digits, and distinct
# words stay distinct.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
OTHER_FORMATS = {
    rb"PK\x03\x04": "a zip archive or a workbook",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"PAR1\x15": "a Parquet file",
    rb"\x93NUMPY": "a NumPy array",
    rb"(?s).{257}ustar": "a tar archive",
}
BLOCK_BYTES = 1 << 22


def read_text(path: FilePath) -> str:
    """Return the text, with `\\n` line ends. The file is read once, so it may be a pipe."""
    with open(os.path.expanduser(path), "rb") as file:
        content = _decompress(_read_within_limit(file))
    text = _decode(content)
    _refuse_other_formats(content, text)
    # Fixed-width exports pad with NULs, and joined files keep their inner byte-order marks.
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    if not text or text.isspace():
        raise ValueError("the file is empty.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextlib.contextmanager
def name_file_in_errors(path: FilePath) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fsdecode(path)}: {error}") from None


def quote(text: str) -> str:
    """Return the user's text for a message: short, and with control characters escaped."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _read_within_limit(stream: io.BufferedIOBase) -> bytes:
    blocks, size = [], 0
    while block := stream.read(BLOCK_BYTES):
        blocks.append(block)
        size += len(block)
        if size > _limits.MAX_TEXT_BYTES:
            raise ValueError(
                f"the file holds over {_limits.MAX_TEXT_BYTES / 1e6:g} MB of text, which is the "
                "limit. Read a sample of its rows, or load the arrays yourself."
            )
    return b"".join(blocks)


def _decompress(content: bytes) -> bytes:
    """Unpack by the content, not the name: browsers unpack a `.gz` file and keep its name."""
    # Some builds of Python lack bz2 or lzma, and must still be able to import jaxpen.
    stream: io.BufferedIOBase
    damage: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error)
    if content.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=io.BytesIO(content))
    elif re.match(rb"BZh\d1AY&SY", content):
        import bz2

        stream = bz2.BZ2File(io.BytesIO(content))
    elif content.startswith(b"\xfd7zXZ\0"):
        import lzma

        stream = lzma.LZMAFile(io.BytesIO(content))  # noqa: SIM115
        damage += (lzma.LZMAError,)
    else:
        return content
    try:
        with stream:
            return _read_within_limit(stream)
    except damage as error:
        raise ValueError(
            f"the compressed file is damaged or cut short ({error}). Fetch it again."
        ) from None


def _decode(content: bytes) -> str:
    detector = import_extra("charset_normalizer", extra="data")
    # The library ranks its matches as prose, by which UTF-8's "£5" and "−2" lose to Windows-1252.
    matches = detector.from_bytes(content, cp_isolation=ENCODINGS, threshold=math.inf)
    return str(min(matches, key=lambda match: ENCODINGS.index(match.encoding)))


def _refuse_other_formats(content: bytes, text: str) -> None:
    for signature, kind in OTHER_FORMATS.items():
        if re.match(signature, content):
            raise ValueError(f"this is {kind}, not text. Unpack it, or save the table as CSV.")
    start = text[:4096]
    is_binary = len(re.findall(r"[\x00-\x08\x0e-\x19]", start)) > len(start) / 20
    if is_binary or start.startswith("ï»¿"):
        raise ValueError(
            "the file is binary, or its byte-order mark is missing or does not fit its text. "
            "Save it again as UTF-8 text."
        )
