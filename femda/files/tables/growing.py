"""A text table that is still being written: a growing file, or standard input."""

import codecs
import os
import re
import select
import sys
from pathlib import Path

from ...runtime import limits
from ...runtime.errors import FemdaError
from ..atomic import reading
from . import spellings, text
from .lines import Line, encoding_of
from .rows import is_comment
from .table import Table, TableOptions

STANDARD_INPUT = Path("-")
_LINES = 64  # at a time


class Growing:
    """Read as a table, it is its header and the complete lines that `advance` took last. Only rank 0 uses it."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        self.is_stream = path == STANDARD_INPUT or path.is_fifo()
        self.path, self._source = Path("standard input") if path == STANDARD_INPUT else path, path
        self._options, self.has_ended = options, False
        self._descriptor: int | None = None
        self._decoder: codecs.IncrementalDecoder | None = None
        self._bytes, self._rest, self._count, self._position = b"", "", 0, 0
        self._waiting: list[Line] = []
        self._head: list[Line] = []  # up to the first row, which keeps the table's form the same for every batch
        self._batch: list[Line] = []

    @property
    def has_unfinished_line(self) -> bool:
        return bool(self._rest.strip())

    def _chunk(self) -> bytes:
        if self._descriptor is None:
            if self._source != STANDARD_INPUT and not self._source.exists():  # the logger has not begun
                return b""
            self._descriptor = (
                sys.stdin.fileno() if self._source == STANDARD_INPUT else os.open(self._source, os.O_RDONLY)
            )
        if self.is_stream and not select.select([self._descriptor], [], [], 0)[0]:
            return b""
        chunk = os.read(self._descriptor, 2**16)
        self.has_ended, self._position = self.is_stream and not chunk, self._position + len(chunk)
        if not chunk and not self.is_stream and self._source.exists():
            now = self._source.stat()
            if now.st_size < self._position:
                raise FemdaError(f"{self.path} has shrunk, as if the logger began anew. Follow it into another folder.")
            if not os.path.samestat(now, os.fstat(self._descriptor)):  # a copy has taken its place
                os.close(self._descriptor)
                os.lseek(descriptor := os.open(self._source, os.O_RDONLY), self._position, os.SEEK_SET)
                self._descriptor = descriptor
        return chunk

    def _fetch(self) -> None:
        while len(self._waiting) < _LINES and (chunk := self._chunk()):
            self._bytes += chunk
            if self._decoder is None and b"\n" in self._bytes:
                encoding = self._options.encoding or encoding_of(self._bytes, self.path)
                self._decoder = codecs.getincrementaldecoder(encoding)("replace")
            if self._decoder is not None:
                *lines, self._rest = (self._rest + self._decoder.decode(self._bytes)).split("\n")
                numbered = (
                    (number, line.strip("\ufeff\x00\x1a\r")) for number, line in enumerate(lines, self._count + 1)
                )
                self._waiting += [(number, line) for number, line in numbered if line.strip()]
                self._bytes, self._count = b"", self._count + len(lines)
            limits.require(len(self._rest) + len(self._bytes), limits.LINE, f"A line of {self.path}", "Is it a table?")

    def advance(self) -> bool:
        """Take the next complete lines, if there are any."""
        with reading(self.path):
            self._fetch()
        if not self._head:
            last = next((i for i, (_, line) in enumerate(self._waiting) if _is_row(line)), None)
            if last is None:
                limits.require(
                    len(self._waiting), _LINES - 1, f"The lines of {self.path} before any readings", "Is it a table?"
                )
                return False
            self._head = self._waiting[: last + 1]
            del self._waiting[:last]
        self._batch, self._waiting = self._waiting[:_LINES], self._waiting[_LINES:]
        return bool(self._batch) and (len(self.table()) > 0 or self.advance())

    def table(self) -> Table:
        new = [line for line in self._batch if line[0] > self._head[-1][0]]
        sheet = text.from_lines(iter(self._head + new), self.path, self._options)
        whole = next(sheet.blocks(lambda _: len(self._head) + _LINES))
        return whole if self._batch[0] == self._head[-1] else whole[int(whole.lines.searchsorted(self._batch[0][0])) :]


def _is_row(line: str) -> bool:
    """Whether most of its words are numbers or times."""
    words = [word for word in re.split(r'[\s,;|"]+', line) if word]
    return not is_comment(line) and 2 * sum(spellings.is_value(w) or spellings.is_missing(w) for w in words) > len(
        words
    )
