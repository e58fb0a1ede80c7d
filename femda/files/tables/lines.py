"""The lines of a text file, which may be packed: one by one, or many at once."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
from collections import deque
from pathlib import Path
from typing import Any

from ...runtime import limits
from ...runtime.errors import FemdaError, FemdaWarning

Line = tuple[int, str]

PACKINGS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_CHUNK = 2**20  # characters


class Lines:
    """Iterating gives those that are not empty, with their numbers."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        opened = PACKINGS.get(path.suffix.lower(), open)
        with opened(path, "rb") as stream:
            encoding = encoding or encoding_of(stream.read(2**22), path)
        try:
            codecs.lookup(encoding)
        except LookupError:
            raise FemdaError(f"There is no text encoding '{encoding}'. Try utf-8, utf-16 or cp1252.") from None
        self._path, self._waiting = path, deque[str]()
        self._stream = io.TextIOWrapper(opened(path, "rb"), encoding=encoding, errors="replace")
        self._count: int | None = None
        self.number = 0  # of the last line that was given
        self.unfinished = 0  # the last line's number, if it has no end

    def __del__(self) -> None:
        if hasattr(self, "_stream"):
            self._stream.close()

    def waiting(self) -> "deque[str]":
        """The next ones as they stand, without taking them. There are none at the file's end."""
        if not self._waiting and (text := self._stream.read(_CHUNK)):
            rest = self._stream.readline(limits.LINE + 1)
            what = f"The characters of {self._path}, line {self.number + text.count(chr(10)) + 1}"
            limits.require(len(rest) + len(text) - text.rfind("\n") - 1, limits.LINE, what, "Is it a table?")
            self._waiting = deque((text + rest).split("\n"))
            if self._waiting[-1].strip("\x00\x1a"):
                self.unfinished = self.number + len(self._waiting)
            else:
                self._waiting.pop()
        return self._waiting

    def count(self) -> int:
        """All the file's, empty or not."""
        if self._count is None:
            with PACKINGS.get(self._path.suffix.lower(), open)(self._path, "rb") as stream:
                self._count = sum(chunk.count(b"\n") for chunk in iter(lambda: stream.read(2**24), b""))
        return self._count

    def skip(self) -> None:
        """Past those that are waiting."""
        self.number, self._waiting = self.number + len(self._waiting), deque()

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> Line:
        while self.waiting():
            self.number += 1
            if (line := self._waiting.popleft().strip("\ufeff\x00\x1a")).strip():
                return self.number, line
        raise StopIteration


def encoding_of(first_bytes: bytes, path: Path) -> str:
    start = first_bytes[:4096]
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    for name, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if zeros and zeros.count(0) > 0.7 * len(zeros) and start.count(0) < 0.6 * len(start):
            return name
    if re.search(rb"[\x00-\x08\x0e-\x19]", start.rstrip(b"\x00")):
        raise FemdaError(
            f"{path} is not text. If it is in another of the formats that femda reads, give it that ending."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(first_bytes)
    except UnicodeDecodeError:
        if re.search(rb"[\x80-\xff]{2}", start):  # the code pages agree on digits and units, but not on scripts
            message = f"{path} is not UTF-8, and is read as cp1252. If names come out wrong, give --encoding."
            warnings.warn(message, FemdaWarning, 1)
        return "cp1252"
    return "utf-8"
