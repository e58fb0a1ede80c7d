"""The columns of a table that make a row a strain gauge or a heat-flux plate."""

import re

import numpy as np

from ..runtime.errors import FemdaError
from ..runtime.units import split_unit
from ..sensors.collection import HEAT_FLUX, STRAIN
from .tables import Table
from .vocabulary import Vocabulary

# What a gauge has beside a place. NaN means not given.
GAUGE = np.dtype(
    [("kind", "U9"), ("angle", float), ("length", float), ("conductivity", float), ("aim", float, 3), ("part", int)]
)
_KINDS = {"strain": STRAIN, "strain gauge": STRAIN, "gauge": STRAIN, "heat flux": HEAT_FLUX, "flux": HEAT_FLUX}
_STRAIN_COLUMN = re.compile(r"(micro)?strain(?:[ _@]*(-?\d+)°?)?", re.IGNORECASE)


def no_gauges(count: int) -> np.ndarray:
    return np.array([("", np.nan, np.nan, np.nan, [np.nan] * 3, 0)], GAUGE).repeat(count)


def kind_of(word: str) -> str:
    return _KINDS.get(re.sub(r"[\s_-]+", " ", word.casefold()), "")


def stated_kinds(table: Table) -> np.ndarray:
    """What the column `component`, `kind` or `type` says of each row."""
    kinds = np.full(len(table), "", dtype=GAUGE["kind"])
    for label in table.names:
        named = split_unit(label)[0].casefold() in ("kind", "type") or label == table.find("component")
        if named and any(words := list(map(kind_of, table.text(label)))):
            table.find(label)
            kinds = np.where(kinds == "", words, kinds)
    return kinds


def reading_columns(table: Table) -> list[tuple[str, str, float]]:
    """The columns that are named as gauges' readings: each one's label, its kind, and the angle that its name adds.

    Without an angle or a conductivity, such a column is rather one that a program has computed.
    """
    found = []
    for column in table.columns:
        match = _STRAIN_COLUMN.fullmatch(column.name)
        numbered = match and match[2] in ("1", "2", "3", "11", "12", "13", "22", "23", "33")  # a tensor's component
        if match and not numbered and (match[2] or table.find("angle", "direction_x")):
            found.append((str(table.find(column.name)), STRAIN, float(match[2] or 0)))
        elif kind_of(column.name) == HEAT_FLUX and table.find("conductivity"):
            found.append((str(table.find(column.name)), HEAT_FLUX, 0.0))
    return found


def gauges_of(table: Table, kinds: np.ndarray, aims: np.ndarray | None, words: Vocabulary) -> np.ndarray:
    """For rows of these kinds."""
    gauges, length, temperature = no_gauges(len(table)), words.length_unit, ""
    gauges["kind"] = kinds
    fields = np.array(table.text(name) if (name := table.find("field", suffixes=False)) else [""] * len(table))
    for kind, field in sorted({*zip(kinds[kinds != ""].tolist(), fields[kinds != ""].tolist(), strict=True)}):
        gauges["part"][(kinds == kind) & (fields == field)] = part = words.part_for(kind, field, table.path)
        temperature = words.parts[part][1] if kind == HEAT_FLUX else temperature
    if aims is not None:
        gauges["aim"][kinds != "", : aims.shape[1]] = aims[kinds != ""]
    columns = {
        "angle": (STRAIN, ("angle",), "deg"),
        "length": (STRAIN, ("length", "gauge length", "gauge_length"), length),
        "conductivity": (
            HEAT_FLUX,
            ("conductivity",),
            length and f"W/{length}/{'degR' if 'F' in temperature else 'K'}",
        ),
    }
    for name, (kind, spellings, unit) in columns.items():
        if kind in kinds and (label := table.find(*spellings)):
            gauges[name] = np.where(kinds == kind, table.numbers(label, unit, difference=True), np.nan)
    if (lacking := (kinds == HEAT_FLUX) & ~(gauges["conductivity"] > 0)).any():
        raise FemdaError(
            f"{table.path}, line {table.lines[lacking][0]}: a heat-flux plate needs the conductivity of the material "
            "under it, above zero. Add a column 'conductivity'."
        )
    return gauges
