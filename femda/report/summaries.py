"""A command's summary as rows of text, for the terminal and for the page."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..estimators.error_bars import BAND
from ..sensors.collection import format_point
from ..workflow.verdict import as_text
from .style import METHODS

_LABELS = {
    "dropped": "sensors outside the mesh",
    "wild_sensors": "sensors with outliers",
    "history": "filter or smoother",
}


def facts(summary: Mapping[str, Any]) -> list[list[str]]:
    """All that has no table of its own."""
    return [
        [_LABELS.get(name, name.replace("_", " ")), _value(name, value)]
        for name, value in summary.items()
        if name not in (*TABLES, "sweeps", "warnings", "verdict")
    ]


def text(summary: Mapping[str, Any]) -> str:
    blocks = [_aligned(table(summary[name])) for name, table in TABLES.items() if summary.get(name)]
    verdict = as_text(summary["verdict"]) if "verdict" in summary else ""
    return "\n\n".join(filter(None, [verdict, _aligned(facts(summary), numbers=False), *blocks]))


def _value(name: str, value: Any) -> str:
    if name == "sigma" and isinstance(value, Mapping):
        stated = "more than was stated" if value.get("raised") else "as stated"
        return f"{value['rms']:.3g}, " + (stated if value["stated"] else "as found from the readings")
    if name == "enough_snapshots":
        return "yes" if value else "no"
    if name == "beta" and value == 0:
        return "0 (the sensors are fewer than the modes; the snapshots' statistics fill in)"
    if name == "coverage":
        return ", ".join(f"{share:.1%} of true {what}" for what, share in value.items()) + " lie in the 95 % bands"
    if isinstance(value, Mapping):
        return (
            ", ".join(
                f"{key.replace('_', ' ') if name == 'imported' else key} {_value(key, inner)}".strip()
                for key, inner in value.items()
            )
            or "none"
        )
    if isinstance(value, list | tuple):
        return ", ".join(_value(name, inner) for inner in value[:12]) + " ..." * (len(value) > 12) or "none"
    return f"{value:.4g}" if isinstance(value, float) else METHODS.get(value, value) if name == "method" else str(value)


def _error_rows(errors: Mapping[str, Any], title: str = "relative L2 error") -> list[list[str]]:
    rows = [[title, "mean", "max", "min", "deviation", "mean, of the variation"]]
    for method, whole in errors.items():
        parts = whole["fields"] if len(whole["fields"]) > 1 else {}
        for label, figures in {
            METHODS.get(method, method): whole,
            **{f"  {name}": part for name, part in parts.items()},
        }.items():
            rows.append([label, *(percent(figures[key]) for key in ("mean", "max", "min", "std", "of_variation"))])
    return rows


def percent(share: float | None) -> str:
    """With two digits that count, however small it is."""
    if share is None:
        return ""
    return f"{share:.2%}" if share >= 1e-3 or not share else f"{100 * share:.2g}%"


def _check_rows(check: Mapping[str, Any]) -> list[list[str]]:
    rows = [["held out", "readings", "RMS error", "error", "snapshots' mean", "interpolation", "in the 95 % band"]]
    groups = check["components"]
    for label, figures in (groups if len(groups) == 1 else {**groups, "all": check}).items():
        errors = map(percent, (figures["relative_error"], *figures["baselines"].values()))
        coverage = "" if figures["coverage"] is None else f"{figures['coverage']:.1%}"
        size = f"{figures['rms_error']:.3g} {figures.get('unit', '')}".strip()
        rows.append([label, str(figures["readings"]), size, *errors, coverage])
    return rows


def _aligned(rows: Sequence[Sequence[str]], numbers: bool = True) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(
            cell.rjust(width) if numbers and i else cell.ljust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
    return "\n".join("".join(c if c.isprintable() else "?" for c in line.rstrip()) for line in lines)


def _jump_rows(jumps: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    rows = [["jump's atom", "amplitude", *jumps[0]["parameters"]]]
    for jump in jumps:
        spans = (
            f"{jump['parameters'][name]:.4g} ({low:.4g} to {high:.4g})"
            for name, (low, high) in jump["intervals"].items()
        )
        rows.append([str(jump["index"]), f"{jump['amplitude']:.4g}", *spans])
    return rows


def _number(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):.9g}"


def _band(std: float) -> str:
    return f"± {_number(BAND * std, 2)}"


def _quantity_rows(found: Mapping[str, Any], title: str = "quantity") -> list[list[str]]:
    rows = [[title, "value", "95 % band", ""]]
    for name, entry in found.items():
        if len(found) > 8 and not entry.get("identified", True):  # the warning names them
            continue
        phase = f"at a phase of {entry['phase']:.1f}°" if "phase" in entry else ""
        note = ", ".join(
            filter(None, [entry.get("unit"), phase, "not identified" * (not entry.get("identified", True))])
        )
        rows.append([name, _number(entry["value"], 5), "" if entry["std"] is None else _band(entry["std"]), note])
    return rows if len(rows) > 1 else []


def _expected_rows(expected: Mapping[str, Any]) -> list[list[str]]:
    rows, count = [["sensors", f"expected RMS error of {expected['of']}", "of its size"]], len(expected["rms"]) - 1
    for m in (m for m in range(count + 1) if m == count or m % -(-count // 20) == 0):
        rows.append([str(m), f"{expected['rms'][m]:.3g} {expected['unit']}".strip(), percent(expected["relative"][m])])
    return rows


def _peak_rows(peaks: Mapping[str, Any]) -> list[list[str]]:
    rows = [["peak", "value", "95 % band", "", "at"]]
    for name, peak in peaks.items():
        band = "{:.5g} to {:.5g}".format(*peak["band"]) if peak["band"] else ""
        place = f"{format_point(peak['position'])} {peak['length_unit']}"
        rows.append([name, f"{peak['value']:.5g}", band, peak["unit"], place.strip()])
    return rows


def _range_rows(ranges: Mapping[str, Any]) -> list[list[str]]:
    rows = [["over all frames", "lowest", "in frame", "highest", "in frame", ""]]
    for name, own in ranges.items():
        low, high = ((_number(own[end], 5), str(own[f"frame_of_{end}"])) for end in ("lowest", "highest"))
        rows.append([name, *low, *high, own["unit"]])
    return rows


def _source_rows(source: Mapping[str, Any]) -> list[list[str]]:
    rows = [["the PDE lacks", "largest value", "95 % band", "", "at"]]
    for name, found in source["largest"].items():
        place = f"{format_point(found['position'])} {found['length_unit']}".strip()
        rows.append([name, f"{found['value']:.3g}", _band(found["std"]), found["unit"], place])
    return rows if len(rows) > 1 else []


def _limit_rows(limits: Mapping[str, Any]) -> list[list[str]]:
    return [["limit", "probability", "at its highest", "in frame"]] + [
        [name, f"{entry['probability']:.1%}", f"{entry['highest']:.1%}", str(entry["frame_of_highest"])]
        for name, entry in limits.items()
    ]


TABLES: dict[str, Callable[[Any], list[list[str]]]] = {
    "columns": lambda columns: [["column", "taken as"], *map(list, list(columns.items())[:60])],
    "check": _check_rows,
    "quantities": _quantity_rows,
    "peaks": _peak_rows,
    "ranges": _range_rows,
    "limits": _limit_rows,
    "source": _source_rows,
    "parameters": lambda found: _quantity_rows(found, "parameter"),
    "combinations": lambda found: _quantity_rows(found, "seen together"),
    "expected_errors": _expected_rows,
    "forecast": lambda found: _quantity_rows(
        found.get("quantities", {}) | found.get("peaks", {}), "at the forecast's end"
    ),
    "bias": lambda bias: [
        ["bias that was found"],
        *([words] for words in [f["words"] for f in bias["findings"]] or ["none"]),
    ],
    "jumps": _jump_rows,
    "errors": _error_rows,
    "variants": lambda variants: _error_rows(variants, "with other options"),
}
