"""A text table that is still being written: a growing file, or standard input."""

import codecs
import os
import re
import select
import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...runtime import limits
from ...runtime.errors import FemdaError, FemdaWarning
from ..atomic import reading
from . import spellings, text
from .lines import Line, encoding_of
from .rows import is_comment
from .table import Table, TableOptions
from .timeline import Timeline

STANDARD_INPUT = Path("-")
_LINES = 64  # at a time
_TAIL = 4096  # bytes by which a file is recognised


class Growing:
    """Read as a table, it is its header and the complete lines that `advance` took last. Only rank 0 uses it."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        self.is_stream = path == STANDARD_INPUT or path.is_fifo()
        self.path, self._source = Path("standard input") if path == STANDARD_INPUT else path, path
        self._options, self.has_ended, self.files = options, False, 0  # those that have been rotated away
        self._descriptor: int | None = None
        self._successor: int | None = None
        self._timeline, self._former = Timeline(), list[Line]()
        self._head: list[Line] = []  # up to the first row, which keeps the table's form the same for every batch
        self._begin()

    def _begin(self) -> None:
        self._decoder: codecs.IncrementalDecoder | None = None
        self._bytes, self._rest, self._count, self._position, self._tail = b"", "", 0, 0, b""
        self._waiting: list[Line] = []
        self._former, self._head = self._head or self._former, []

    @property
    def has_unfinished_line(self) -> bool:
        return bool(self._rest.strip())

    def _goes_on(self, descriptor: int) -> bool:
        """Whether a file has what was read last, in the same place."""
        return os.pread(descriptor, len(self._tail), self._position - len(self._tail)) == self._tail

    def _chunk(self) -> bytes:
        if self._descriptor is None:
            if self._source != STANDARD_INPUT and not self._source.exists():  # the logger has not begun
                return b""
            self._descriptor = (
                sys.stdin.fileno() if self._source == STANDARD_INPUT else os.open(self._source, os.O_RDONLY)
            )
        if self.is_stream:
            is_ready = bool(select.select([self._descriptor], [], [], 0)[0])
            chunk = os.read(self._descriptor, 2**16) if is_ready else b""
            self.has_ended = is_ready and not chunk
            return chunk
        other = None if self._successor is not None else self._replacement()  # before the read, so that none is lost
        if not self._goes_on(self._descriptor):
            raise FemdaError(
                f"{self.path} has shrunk or changed, as if the logger began anew. Follow it into another folder. A log "
                "that is rotated by renaming can be followed."
            )
        chunk = os.pread(self._descriptor, 2**16, self._position)
        self._position, self._tail = self._position + len(chunk), (self._tail + chunk)[-_TAIL:]
        if other is not None and chunk:
            os.close(other)
        elif other is not None and self._goes_on(other):  # a copy has taken its place
            os.close(self._descriptor)
            self._descriptor = other
            return self._chunk()
        elif other is not None:
            self._successor = other
        return chunk

    def _replacement(self) -> int | None:
        """Another file under the log's name. While that is empty, the logger may still write to the old one."""
        assert self._descriptor is not None
        with suppress(FileNotFoundError):
            if (now := self._source.stat()).st_size and not os.path.samestat(now, os.fstat(self._descriptor)):
                return os.open(self._source, os.O_RDONLY)
        return None

    def _rotate(self) -> None:
        assert self._descriptor is not None
        if self.has_unfinished_line:
            message = f"{self.path} was rotated within its line {self._count + 1}, which is left out."
            warnings.warn(message, FemdaWarning, 1)
        os.close(self._descriptor)
        self._descriptor, self._successor, self.files = self._successor, None, self.files + 1
        self._begin()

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
        while True:
            with reading(self.path):
                self._fetch()
            if self._successor is not None and not (self._waiting and self._has_head()):
                self._rotate()
            elif not self._waiting or not self._has_head():
                return False
            elif self._take():
                return True

    def _has_head(self) -> bool:
        if not self._head:
            last = next((i for i, (_, line) in enumerate(self._waiting) if _is_row(line)), None)
            if last is None:
                what = f"The lines of {self.path} before any readings"
                limits.require(len(self._waiting), _LINES - 1, what, "Is it a table?")
                return False
            self._head = self._waiting[: last + 1]
            if not last and self._former:  # the logger has written no header again
                self._head = [(k - len(self._former), line) for k, (_, line) in enumerate(self._former)]
            del self._waiting[:last]
        return True

    def _take(self) -> bool:
        batch, self._waiting = self._waiting[:_LINES], self._waiting[_LINES:]
        above = {line for _, line in self._head[:-1]}  # a logger that restarts writes them again
        new = [line for line in batch if line[0] > self._head[-1][0] and line[1] not in above]
        sheet = text.from_lines(iter(self._head + new), self.path, self._options)
        whole = next(sheet.blocks(lambda _: len(self._head) + _LINES))
        if len(own := whole[int(whole.lines.searchsorted(batch[0][0])) :]):
            self._table = self._timeline(own)
        return len(own) > 0

    def table(self) -> Table:
        return replace(self._table)


def _is_row(line: str) -> bool:
    """Whether most of its words are numbers or times."""
    words = [word for word in re.split(r'[\s,;|"]+', line) if word]
    return not is_comment(line) and 2 * sum(spellings.is_value(w) or spellings.is_missing(w) for w in words) > len(
        words
    )
