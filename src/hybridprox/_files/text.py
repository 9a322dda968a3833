"""The lines of a text file, whatever its compression, encoding and line ends."""

import codecs
import gzip
import os
import zlib
from collections.abc import Iterator
from typing import IO

#: The longest line, in bytes or characters. It bounds what a file without line ends can cost.
LONGEST_LINE = 1 << 16
_CHUNK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FileError(ValueError):
    """What is wrong with a file, and where."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message if line is None else f"line {line}: {message}")
        self.line = line


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """The content, decompressed if it is gzip. No more than `limit` bytes are ever held."""
    too_large = FileError(f"the content exceeds the size limit of {limit} bytes")
    with open(path, "rb") as file:
        zipped = file.peek(2)[:2] == b"\x1f\x8b"
        if not zipped and os.fstat(file.fileno()).st_size > limit:
            raise too_large
        source: IO[bytes] | gzip.GzipFile = gzip.GzipFile(fileobj=file) if zipped else file
        chunks, size = [], 0
        try:
            while chunk := source.read1(_CHUNK):  # type: ignore[union-attr]
                size += len(chunk)
                if size > limit:
                    raise too_large
                chunks.append(chunk)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            line = sum(chunk.count(b"\n") for chunk in chunks) + 1
            raise FileError(f"the gzip data are truncated or damaged ({error})", line) from None
    return b"".join(chunks)


def decode(content: bytes) -> str:
    """UTF-16 and UTF-32 by their mark or their zeros; otherwise UTF-8, with stray bytes kept."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:2].count(0) == 1:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = (
            content.decode(encoding) if encoding else content.decode("utf-8-sig", "surrogateescape")
        )
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise FileError(f"the {encoding} text is truncated or damaged", line) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered from 1, without blank lines. A line that is not UTF-8 is read as Latin-1."""
    number, start = 0, 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK)
        end = len(text) if end < 0 else end
        for line in text[start:end].split("\n"):
            number += 1
            if len(line) > LONGEST_LINE:
                raise FileError(f"the line is longer than {LONGEST_LINE} characters", number)
            if line and not line.isspace():
                yield number, line if line.isascii() else _repaired(line)
        start = end + 1


def _repaired(line: str) -> str:
    try:
        line.encode()
    except UnicodeEncodeError:
        return line.encode(errors="surrogateescape").decode("latin-1")
    return line
