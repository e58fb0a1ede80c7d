"""Figures as they stand in a sentence."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..estimators.error_bars import BAND
from ..sensors.collection import format_point

MOST = 6  # sentences of one kind
TIME_UNITS = {1e-9: "ns", 1e-6: "µs", 1e-3: "ms", 1.0: "s", 60.0: "min", 3600.0: "h", 86400.0: "d"}


def as_sentence(words: str) -> str:
    return f"{words[:1].upper()}{words[1:]}."


def the(name: str) -> str:
    """A symbol or a formula takes no article."""
    return f"The {name}" if len(name) > 2 and "(" not in name else name


def percent(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 0.095 or not share else f"{100 * share:.2g} %"


def chance(share: float) -> str:
    return "over 99 %" if share > 0.99 else "under 1 %" if share < 0.01 else f"{100 * share:.0f} %"


def rounded(value: float, half: float | None) -> str:
    """To the second digit of its band."""
    if not half or not value or not np.isfinite(half):
        return f"{value:.5g}"
    digits = int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(half)) + 2, 1, 9))
    return f"{float(f'{value:.{digits}g}'):.9g}"


def with_unit(number: str, unit: str) -> str:
    return f"{number} {unit}".strip()


def timed(stamp: str, seconds_per_unit: float | None) -> str:
    """A table's time, with its unit if it is a bare number."""
    try:
        float(stamp)
    except ValueError:
        return stamp
    return with_unit(stamp, TIME_UNITS.get(seconds_per_unit or 0, ""))


def banded(entry: Mapping[str, Any]) -> str:
    half = BAND * entry["std"] if entry["std"] else None
    return with_unit(
        rounded(entry["value"], half) + (f" ± {rounded(half, half)}" if half else ""), entry.get("unit", "")
    )


def place(entry: Mapping[str, Any]) -> str:
    return with_unit(format_point(np.array([float(f"{x:.4g}") for x in entry["position"]])), entry["length_unit"])
