"""What a report says of how it came about: the command line, and the warnings so far."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from .errors import FemdaWarning

_MOST_WARNINGS = 50


@dataclass
class Journal:
    command: str
    warnings: list[str] = field(default_factory=list)

    def add(self, warnings: list[str]) -> None:
        """Those that were raised elsewhere, such as on the rank that reads."""
        self.warnings += [warning for warning in warnings if warning not in self.warnings]


_OPEN: list[Journal] = []


def command_line() -> str:
    """Of the command that is running, or else empty."""
    return _OPEN[0].command if _OPEN else ""


@contextmanager
def journal(command: str = "", tell: Callable[[str], None] | None = None) -> Iterator[Journal]:
    """Notes each of femda's warnings once, and hands it to `tell` or else on to Python. An open journal is shared."""
    if _OPEN:
        yield _OPEN[0]
        return
    _OPEN.append(kept := Journal(command))
    try:
        with warnings.catch_warnings():
            usual = warnings.showwarning

            def show(message: Any, category: type[Warning], *rest: Any) -> None:
                if not issubclass(category, FemdaWarning):
                    usual(message, category, *rest)
                elif str(message) not in kept.warnings and len(kept.warnings) < _MOST_WARNINGS:
                    kept.warnings.append(str(message))
                    if tell:
                        tell(str(message))

            warnings.simplefilter("always", FemdaWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield kept
    finally:
        _OPEN.clear()
    for message in () if tell else kept.warnings:  # now under the caller's own filters
        warnings.warn(message, FemdaWarning, stacklevel=4)
