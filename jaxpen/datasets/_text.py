"""A file's text, whatever its compression, encoding and line ends."""

import codecs
import contextlib
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator

from jaxpen.datasets import _limits

FilePath = str | os.PathLike[str]

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy array",
}
BLOCK_BYTES = 1 << 22


def read_text(path: FilePath) -> str:
    """The text, with `\\n` line ends. The file is read once, so it may be a pipe."""
    with open(os.path.expanduser(path), "rb") as file:
        content = _decompressed(_read_within_limit(file))
    # Fixed-width exports pad with NULs, and joined files keep their inner byte-order marks.
    text = _decoded(content).replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    if not text or text.isspace():
        raise ValueError("the file is empty.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextlib.contextmanager
def naming_file(path: FilePath) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fsdecode(path)}: {error}") from None


def quoted(text: str) -> str:
    """The user's text for a message: short, and with control characters escaped."""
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


def _decompressed(content: bytes) -> bytes:
    """The content decides, not the name: browsers unpack a `.gz` file and keep its name."""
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


def _decoded(content: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            try:
                return content.decode(encoding)
            except UnicodeDecodeError as error:
                raise ValueError(
                    f"the file is marked as {encoding.upper()}, but byte {error.start:,} is not. "
                    "Save it again as UTF-8."
                ) from None
    _refuse_binary(content[:4096])
    for encoding in ("utf-8", "cp1252"):
        with contextlib.suppress(UnicodeDecodeError):
            return content.decode(encoding)
    # In a wrong single-byte encoding digits are still digits, and distinct words stay distinct.
    return content.decode("latin-1")


def _refuse_binary(start: bytes) -> None:
    for signature, kind in OTHER_FORMATS.items():
        if start.startswith(signature):
            raise ValueError(f"this is {kind}, not text. Unpack it, or save the table as CSV.")
    if start[257:262] == b"ustar":
        raise ValueError("this is a tar archive, not text. Unpack it.")
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > len(start) / 20:
        raise ValueError(
            "the file is binary, or UTF-16 with no byte-order mark. Save it as UTF-8 text."
        )
