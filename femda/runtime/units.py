"""Units in headers and names. Pint is loaded only when two differ."""

import re
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from .errors import FemdaError

_NONE = ("", "-", "1")
_SUPERSCRIPTS = str.maketrans("⁻¹²³⁴μº", "-1234µ°")
_FACTOR = re.compile(r"([*/·]?)\s*([^\W\d]+|%|°[CF]?)(?:\^|\*\*)?(-?\d)?\s*")
_TEMPERATURE = re.compile(r"(?:°|deg(?:rees?)?)[ _.]*([cfk])(?:elsius|ahrenheit)?", re.IGNORECASE)
_MULTIPLE = re.compile(
    r"(?:[x×*]\s*)?(?:10(?:\^|\*\*|(?=-))(?P<power>[-+]?\d\d?)|(?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?))(?![\d./])[\s*]*(?P<unit>\D.*|)"
)
_EITHER = re.compile(r"(mpa|MPA|mn|mw|mj|mv)\b")  # all in one case, which loses the prefix
_GRAVITY = dict.fromkeys(["g", "G", "gn"], "standard_gravity")
_PREFIXES = {"H": "h", "K": "k", "g": "G"}
_ALIASES = {"Mm": "mm", "℃": "degC", "sec": "s"}  # nobody meshes in megametres
_ALIASES |= {"°": "deg", "strain": "m/m", "ε": "m/m", "mε": "mm/m", "millistrain": "mm/m", "‰": "mm/m"}
_ALIASES |= dict.fromkeys(["microstrain", "µε", "με", "uε", "µe", "ue", "µstrain", "μstrain", "ustrain"], "µm/m")


def split_unit(label: str) -> tuple[str, str]:
    """The name and the unit of "x [mm]" or "x (mm)". A number in round brackets is an index."""
    match = re.fullmatch(r"([^\[(]+)(?:\[(.*)\]|\((?!\d+\))(.*)\))", label.strip())
    return (match[1].strip(" _,"), (match[2] or match[3] or "").strip()) if match else (label.strip(), "")


def is_unit(text: str) -> bool:
    return text in _NONE or is_pixel(text) or any(_parse(spelling) is not None for spelling in (text, text.lower()))


def is_pixel(text: str) -> bool:
    return bool(re.match(r"(px|pix|pixels?)\b", text, re.IGNORECASE))


def is_convertible(source: str, target: str) -> bool:
    with suppress(FemdaError):
        return convert(np.ones(1), source, target, True) is not None
    return False


def convert(values: np.ndarray, source: str, target: str, difference: bool) -> np.ndarray:
    """A `difference` of temperatures, unlike a temperature, has no offset. `source` may begin with a factor."""
    if source in (*_NONE, target):
        return values
    if factor := _MULTIPLE.fullmatch(source.translate(_SUPERSCRIPTS).replace("−", "-")):
        number = 10.0 ** int(factor["power"]) if factor["power"] else float(factor["number"])
        if not 0 < abs(number) < np.inf:
            raise FemdaError(f"the factor in '{source}' is zero, or too large")
        return convert(number * values, factor["unit"], target, difference)
    if is_pixel(source):
        raise FemdaError(f"'{source}' needs the pixel's size, as in --pixel 0.0005 or --unit x=0.5mm,y=0.5mm")
    if _EITHER.match(source):
        raise FemdaError(f"'{source}' could be milli or mega. Spell it as in mPa or MPa")
    wanted, pascal = _parse(target), re.sub(r"(?i)^([hkmg]?)pa\b", lambda m: f"{_PREFIXES.get(m[1], m[1])}Pa", source)
    for spelling in (source, f"°{source}", pascal, source.lower(), source.capitalize(), _GRAVITY.get(source, "")):
        given = _parse(spelling)
        if given is not None and wanted is not None and given.dimensionality == wanted.dimensionality:
            return _converted(values, (source, given), (target, wanted), difference)
    raise FemdaError(f"'{source}' cannot be converted to the model's '{target}'")


def _converted(values: np.ndarray, source: tuple[str, Any], target: tuple[str, Any], difference: bool) -> np.ndarray:
    """Each unit comes as it is spelt, and as Pint has it."""

    def by_pint(numbers: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _registry().Quantity(np.array(numbers, dtype=float), source[1]).to(target[1]).magnitude

    zero, one, two = by_pint([0, 1, 2])
    if not (np.isfinite(zero) and np.isclose(two - one, one - zero, rtol=1e-3, atol=0)):
        if difference:
            raise FemdaError(f"a deviation or an offset in '{source[0]}' has no fixed size in '{target[0]}'")
        return by_pint(values)
    # Pint takes a hertz for a radian in a second, where it is a turn.
    counted = [_counted(unit) for _, unit in (source, target)]
    if set(counted) == {"turns", ""} and source[1].dimensionality:
        raise FemdaError(f"'{source[0]}' to '{target[0]}' could count turns or radians. Spell the other as Hz or rad/s")
    turns = (2 * np.pi) ** ((counted[0] == "hertz") - (counted[1] == "hertz")) if all(counted) else 1.0
    return values * (one - zero) * turns + (0 if difference else zero)


def _counted(unit: Any) -> str:
    name = str(unit)
    if "hertz" in name or re.search("revolution|turn|cycle", name):
        return "hertz" if "hertz" in name else "turns"
    return "angle" if "radian" in str(_registry().get_root_units(unit)[1]) else ""


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def without_brackets(unit: str) -> str:
    """Such as those of (m/s²)/N, W/(m K) or Pa/(m³/s)."""

    def divisor(match: re.Match[str]) -> str:
        first, *others = (re.split(r"[\s*·.]+", part.strip()) for part in match[1].split("/"))
        return "".join(["/" + "/".join(first), *("*" + "*".join(words) for words in others)])

    return re.sub(r"/\s*\(([^()]+)\)$", divisor, re.sub(r"^\(([^()]+)\)", r"\1", unit))


@cache
def _parse(text: str) -> Any:
    """Factor by factor, so that no arithmetic from a file is ever evaluated."""
    text = _ALIASES.get(text, text).translate(_SUPERSCRIPTS)
    text = without_brackets(text)
    text = _TEMPERATURE.sub(lambda match: {"c": "degC", "f": "degF", "k": "K"}[match[1].lower()], text)
    factors = list(_FACTOR.finditer(text := text.removeprefix("1")))
    if len(text) > 40 or not factors or "".join(factor[0] for factor in factors) != text:
        return None
    try:
        unit = _registry().Unit("")
        for operator, name, power in (factor.groups() for factor in factors):
            name = f"delta_{name}" if len(factors) > 1 and name in ("degC", "degF") else name  # as in a gradient
            unit *= _registry().Unit(_ALIASES.get(name, name)) ** (int(power or 1) * (-1 if operator == "/" else 1))
    except Exception:  # Pint raises many kinds
        return None
    return unit
