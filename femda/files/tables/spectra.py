"""Tables of spectral lines. Two columns make a complex one, and each line's frequency stands where a time would."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...runtime import units
from ...runtime.errors import FemdaError, FemdaWarning, listing
from . import spellings
from .table import TIME, Column, Table, plain

CONVENTIONS = {"plus": "exp(+iωt)", "minus": "exp(−iωt)"}
REAL, IMAGINARY, MAGNITUDE, PHASE = "real", "imaginary", "magnitude", "phase"
_WORDS = {
    REAL: "re|real|real[ _]part",
    IMAGINARY: "im|imag|imaginary|imag(?:inary)?[ _]part",
    MAGNITUDE: "mag|magn|magnitude|abs|amp|ampl|amplitude|mod|modulus|level|spl",
    PHASE: "ph|pha|phase|phase[ _]angle|arg|ang|angle",
}
_PART = "|".join(f"(?P<{part}>{words})" for part, words in _WORDS.items())
_SCALE = r"(?:[\s_]+(?P<unit>deg|degrees?|rad|radians?|db))?"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?:(?P<name>.+?)[\s_.:,(-]+)??(?:{_PART})\)?{_SCALE}",
        rf"(?:{_PART})(?:\s*\((?=.*\))|[\s_.:-]+(?:of )?)(?P<name>.+?)\)?{_SCALE}",
        rf"\|(?P<name>.+)\|(?P<{MAGNITUDE}>){_SCALE}",
        rf"(?P<name>.+?){_SCALE}",
    )
]
_DECIBELS = re.compile(r"db[\s_(,]*(?:(?P<spl>spl)|(?:re[fl]?\.?[\s_:=]*)?(?P<reference>[^\s].*?))??\)?", re.IGNORECASE)
_FREQUENCY = ("frequency", "freq", "frequencies", "f", "omega", "ω")
_LITERAL = re.compile(r"[\d.][ij]\)?$")


class _Part(NamedTuple):
    name: str
    part: str  # empty for a column that may be anything
    unit: str
    label: str


def _is_angle(unit: str) -> bool:
    return bool(re.fullmatch(r"°|º|deg(rees?)?\.?|rad(ians?)?|mrad", unit, re.IGNORECASE))


def _order(source: str, target: str) -> tuple[str, int | None]:
    """How often a quantity in the `target` unit was differentiated in time, to be in the `source`; and the latter as it
    can be converted."""
    for spelt in dict.fromkeys([source, re.sub(r"^[gG]n?\b", "standard_gravity", units.without_brackets(source))]):
        for order in (0, 1, 2, -1, -2):
            if units.is_convertible(spelt, _differentiated(target, order)):
                return spelt, order
    return source, None


def _differentiated(unit: str, order: int) -> str:
    return f"{units.without_brackets(unit)}*s^{-order}" if order else unit


def _part_of(table: Table, column: Column) -> _Part:
    text, unit = (column.renamed or column.label).strip(), column.unit
    if column.renamed:
        unit = table.unit_of(column.label)
    elif stated := re.fullmatch(r"(.*?)[\s_,/]*\[(.*)\]", text):
        text, unit = stated[1], stated[2].strip()
    elif stated := re.fullmatch(r"(.*?(?:\)|[^\s(]))(\s*)\(((?:[^()]|\([^()]*\))*)\)", text):
        own = stated[3].strip()
        is_call = re.fullmatch(_PART, stated[1], re.IGNORECASE) and not (stated[2] and units.is_unit(own))
        if _is_angle(own) or own[:2].lower() == "db" or not (is_call or re.fullmatch(_PART, own, re.IGNORECASE)):
            text, unit = stated[1], own
    found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    groups = found.groupdict() if found else {}
    part, name = next((part for part in _WORDS if groups.get(part) is not None), ""), groups.get("name") or "value"
    unit = unit or groups.get("unit") or ""
    unit = "dB SPL" if unit.lower() in ("", "db") and str(groups.get(MAGNITUDE)).lower() == "spl" else unit
    options = {plain(key): own for key, own in table.options.units.items()}
    keys = [column.label, text, part, *([name] * (part != PHASE and not _is_angle(unit)))]
    unit = next((options[plain(key)] for key in keys if plain(key) in options), unit)
    part = part or (MAGNITUDE if unit[:2].lower() == "db" else PHASE if _is_angle(unit) else "")
    return _Part(name, part, unit, column.label)


def _radians(table: Table, own: _Part) -> np.ndarray:
    if not _is_angle(own.unit):
        raise FemdaError(
            f"{table.path}: the phase '{own.label}' could be in degrees or radians. Say which for all, with "
            "--unit phase=deg or --unit phase=rad."
        )
    return units.convert(table.numbers(own.label), own.unit.rstrip(".").lower(), "rad", True)


def _magnitudes(table: Table, own: _Part, target: str) -> tuple[np.ndarray, str]:
    """And their unit."""
    if own.unit[:2].lower() != "db":
        if len(wrong := np.flatnonzero((values := table.numbers(own.label)) < 0)):
            raise FemdaError(
                f"{table.path}, line {table.lines[wrong[0]]}: the magnitude '{own.label}' is negative. If it is in "
                "decibels, say so with their reference, as in --unit 'magnitude=dB re 20 µPa'."
            )
        return values, own.unit
    level = _DECIBELS.fullmatch(own.unit)
    reference = "20 µPa" if level and level["spl"] else (level and level["reference"]) or ""
    if not level or re.fullmatch("[ABC]", reference, re.IGNORECASE):
        raise FemdaError(f"{table.path}: '{own.label}' is in {own.unit}. Export levels without a weighting.")
    if not reference:
        message = (
            f"{table.path}: decibels without a reference are taken as 20 log₁₀ of the value in {target or 'its unit'}. "
            "State another, as in --unit 'magnitude=dB re 20 µPa'."
        )
        warnings.warn(message, FemdaWarning, 1)
    with np.errstate(over="ignore"):
        values = table.parsed(table.column(own.label))
        values = values if np.isneginf(values).any() else table.numbers(own.label)
        factor = re.fullmatch(r"([\d.]+(?:[eE][-+]?\d+)?)?[\s*]*(.*)", reference)
        assert factor is not None
        return float(factor[1] or 1) * 10 ** (values / 20), factor[2]


def _literals(table: Table, label: str) -> np.ndarray | None:
    """Of a column that is complex as it stands, as in 1.5-2i."""
    if isinstance(cells := table.column(label).cells, np.ndarray):
        return cells if np.iscomplexobj(cells) else None
    if any(map(_LITERAL.search, cells)):
        with suppress(ValueError):
            spelt = ("nan" if spellings.is_missing(cell) or cell in table.options.missing else cell for cell in cells)
            return np.array(
                [complex(re.sub(r"i(?=\)?$)", "j", cell.replace(" ", "").replace("+-", "-"))) for cell in spelt]
            )
    return None


def _joined(table: Table, parts: list[_Part], target: str) -> tuple[np.ndarray, str] | None:
    """The complex values of the columns of one name, and their unit. None if they are no readings."""
    own = {part.part: part for part in parts}
    if len(parts) == 1 and not parts[0].part:
        return None if (values := _literals(table, parts[0].label)) is None else (values, parts[0].unit)
    if set(own) == {""} or (set(own) == {PHASE} and plain(parts[0].label).startswith("angle")):  # a gauge's
        return None
    if len(own) == len(parts) and REAL in own and IMAGINARY in own:
        real, imaginary = own[REAL], own[IMAGINARY]
        unit, values = real.unit or imaginary.unit, table.numbers(imaginary.label)
        return table.numbers(real.label) + 1j * units.convert(values, imaginary.unit, unit, True), unit
    if len(own) == len(parts) and PHASE in own and (size := own.get(MAGNITUDE) or own.get("")):
        sizes, unit = _magnitudes(table, size, target)
        return sizes * np.exp(1j * _radians(table, own[PHASE])), unit
    raise FemdaError(
        f"{table.path}: the column(s) {listing(part.label for part in parts)} do not make one complex reading. It "
        "takes a real and an imaginary part, or a magnitude and a phase. --ignore leaves a column out."
    )


def _frequencies(table: Table) -> tuple[str | None, np.ndarray | None]:
    """Their label, and they themselves in Hz."""
    if (label := table.find(*_FREQUENCY)) is None:
        return None, None
    if plain(table.column(label).name) in _FREQUENCY[-2:] and not table.unit_of(label):
        raise FemdaError(f"{table.path}: '{label}' has no unit. State it, as in --unit {label}=rad/s.")
    if len(wrong := np.flatnonzero(~((values := table.numbers(label, "Hz")) >= 0))):
        raise FemdaError(
            f"{table.path}, line {table.lines[wrong[0]]}: the frequency is missing or negative. Give each row its own, "
            "and only the positive half of a spectrum."
        )
    return label, values


def as_spectrum(table: Table, target: str) -> Table:
    """With complex columns for exp(+iωt), and a column of times that holds the frequencies. Displacement, velocity and
    acceleration become that one of them which has the `target` unit."""
    (of_frequency, frequencies), groups = _frequencies(table), dict[str, list[_Part]]()
    others = [
        c for c in table.columns if c.label != of_frequency and (frequencies is None or plain(c.name) not in TIME)
    ]
    for part in (_part_of(table, column) for column in others):
        groups.setdefault(plain(part.name), []).append(part)
    columns, taken = list[Column](), {PHASE, MAGNITUDE, REAL, IMAGINARY, plain(of_frequency or "")}
    taken |= {plain(table.column(of_frequency).name)} if of_frequency else set()
    for parts in groups.values():
        if (found := _joined(table, parts, target)) is None:
            columns += [table.column(part.label) for part in parts]
            continue
        values = found[0].conj() if table.options.convention == "minus" else found[0]
        unit, order = _order(found[1], target) if found[1] and target else (found[1], 0)
        if order and (frequencies is None or table.find("sigma")):
            lacks = "a column 'frequency'" if frequencies is None else "the table without its 'sigma'"
            raise FemdaError(f"{table.path}: to convert '{parts[0].label}' from {unit} to {target} takes {lacks}.")
        if order and frequencies is not None:
            values = units.convert(values, unit, _differentiated(target, order), True)
            with np.errstate(invalid="ignore"):
                values, unit = values / (2j * np.pi * np.where(frequencies > 0, frequencies, np.nan)) ** order, target
        short = table.column(parts[0].label).short
        columns.append(Column(parts[0].name, values, unit, short=short))
        taken |= {plain(word) for part in parts for word in (part.name, part.label, units.split_unit(part.label)[0])}
    if not any(np.iscomplexobj(column.cells) for column in columns if isinstance(column.cells, np.ndarray)):
        raise FemdaError(
            f"The model is complex, but {table.path} has no pair of columns such as A_re and A_im, or A_magnitude and "
            f"A_phase. It has {listing(table.names, 12)}."
        )
    if frequencies is not None:
        columns.insert(0, Column("line", frequencies, "s", renamed="time"))
    kept = {name: unit for name, unit in table.options.units.items() if plain(name) not in taken}
    return replace(table, columns=columns, options=replace(table.options, units=kept, columns={}), is_spectrum=True)


def within(table: Table, is_inside: np.ndarray, band: tuple[float, float]) -> Table:
    """Without the rows of other frequencies."""
    (rows := np.flatnonzero(is_inside)), (frequencies := table.column("line").cells)
    words = "the model's band, {:.6g} to {:.6g} Hz".format(*band)
    if not len(rows):
        raise FemdaError(
            f"{table.path} has lines from {frequencies.min():.6g} to {frequencies.max():.6g} Hz, all outside {words}. "
            "State the column's unit, as in --unit frequency=kHz, or train on their band."
        )
    if count := len(np.unique(frequencies[~is_inside])):
        warnings.warn(f"{table.path}: {count} line(s) lie outside {words}, and are left out.", FemdaWarning, 1)
    return replace(table, columns=[column.at(rows) for column in table.columns], lines=table.lines[rows])
