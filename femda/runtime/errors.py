"""What femda raises and warns with."""

from collections.abc import Iterable, Sequence


class FemdaError(Exception):
    """Bad input. It is raised on all ranks at once, and its message names the cause and the mend."""


class OutsideMeshError(FemdaError):
    """Sensors that do not touch the mesh. Beside the `message`, `indices` lists the offending positions."""

    def __init__(self, message: str, indices: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.indices = list(indices)


class DivergedError(FemdaError):
    """A solve that did not converge, or whose result is not finite."""


class FemdaWarning(UserWarning):
    """A result that femda delivers but doubts."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The items for a message, cut short where they are many."""
    words = [str(item) for item in items]
    shown = ", ".join(words[:most])
    return shown if len(words) <= most else f"{shown} and {len(words) - most} more"
