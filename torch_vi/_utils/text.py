"""Text files as people save them."""

import codecs
import os
from pathlib import Path
from typing import NamedTuple

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    lines: list[str]
    """With their ends, which are all newlines."""
    is_guess: bool
    """Whether the file did not show its encoding, and was read as Windows-1252."""


def read_text(
    path: str | os.PathLike[str], *, most_bytes: int, encoding: str | None = None
) -> Text:
    content = read_bytes(path, most_bytes=most_bytes)
    is_guess = False
    try:
        text = content.decode(encoding or _unicode_form(content))
    except UnicodeError as error:
        if encoding or _unicode_form(content) != "utf-8":
            raise ValueError(f"{path} is not valid {encoding or 'UTF-16'}: {error}") from None
        text, is_guess = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}. Examples are cp1251 and gbk") from None
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of old editors
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    return Text([line + "\n" for line in text.split("\n")], is_guess)


def read_bytes(path: str | os.PathLike[str], *, most_bytes: int) -> bytes:
    check_size(path, most_bytes=most_bytes)
    with Path(path).open("rb") as file:
        # A pipe has no size to check, and reading sets aside as much as is asked for.
        pieces, size = [], 0
        while size <= most_bytes and (piece := file.read(2**20)):
            pieces.append(piece)
            size += len(piece)
    if size > most_bytes:
        raise ValueError(f"{path} is larger than the limit of {most_bytes:,} bytes")
    return b"".join(pieces)


def check_size(path: str | os.PathLike[str], *, most_bytes: int) -> None:
    if not Path(path).exists() or Path(path).is_dir():
        raise FileNotFoundError(f"{path} is not a file")
    if (size := Path(path).stat().st_size) > most_bytes:
        raise ValueError(f"{path} has {size:,} bytes, and the limit is {most_bytes:,}")


def _unicode_form(content: bytes) -> str:
    for mark, form in _MARKS:
        if content.startswith(mark):
            return form
    # Without a mark, UTF-16 shows in the zero byte that goes with each digit and line end.
    start = content[:4096].rstrip(b"\0")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
