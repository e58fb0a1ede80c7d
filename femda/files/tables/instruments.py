"""Text files whose makers give them a header of their own. Each function fills in the sheet, and gives its lines."""

import itertools
import re
from collections.abc import Iterable, Iterator

from ...runtime.errors import FemdaError
from . import spellings, stamps
from .lines import Line
from .rows import Sheet


def davis(sheet: Sheet, first: str) -> None:
    stated = re.findall(r'"([^"]*)"', first)[1::2]
    vector = ["u", "v", "w"][: 3 if "3D-vector" in first else 2] if "vector" in first else ["value"]
    sheet.labels, sheet.units = ["x", "y", *vector], stated[:2] + stated[-1:] * len(vector)
    sheet.zero_is_masked = "vector" in first  # DaVis writes a masked vector as zero


def _is_numeric(line: Line) -> bool:
    return bool(re.match(r"\s*(?:[-+.\d]|nan\b)", line[1], re.IGNORECASE))


def tecplot(sheet: Sheet, lines: Iterable[Line]) -> Iterator[Line]:
    """TSI Insight writes this too. Of each zone come the points, after a comment with its time."""
    zones = itertools.groupby((line for line in lines if not line[1].lstrip().startswith("#")), _is_numeric)
    points = cells = None
    for is_numeric, run in zones:
        if is_numeric:
            yield from itertools.islice(run, points if cells else None)
            continue
        text = list(run)
        header = " ".join(line for _, line in text)
        if re.search(r"=\s*(FE)?BLOCK", header, re.IGNORECASE):
            raise FemdaError(f"{sheet.path} is in Tecplot's block order. Export it in point order.")
        if sheet.labels is None:
            listed = re.split(r"(?i)\b(?:ZONE|DATASETAUXDATA)\b", re.split(r"(?i)VARIABLES\s*=", header)[-1])[0]
            labels = re.findall(r'"([^"]*)"', listed) or re.findall(r"[^\s,]+", listed)
            sheet.labels = [re.sub(r"^(\w+) +([^\s\[(]+)$", r"\1 [\2]", label) for label in labels] or None
        elif not re.search(r"(?i)\bZONE\b", header):
            yield from text
        zone = re.sub(r'"[^"]*"', "", re.split(r"(?i)\bZONE\b", header)[-1])
        points, cells = (
            int(found[1]) if (found := re.search(rf"(?i)\b(?:{words})\s*=\s*(\d+)", zone)) else None
            for words in ("N|NODES", "E|ELEMENTS")
        )
        if time := re.search(r"(?i)SOLUTIONTIME\s*=\s*([-+.\deE]+)", zone):
            yield text[-1][0], f"# t = {time[1]}"


def labview(sheet: Sheet, lines: Iterable[Line], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Rows of a time and the channels. A file may have several segments, and a time for each channel or none."""
    settings: dict[str, list[str]] = {}
    channels: list[int] = []
    clocks, start, step, count, origin, last = [0], 0.0, 0.0, 0, None, -float("inf")
    for number, line in lines:
        key, *rest = cells = [cell.strip() for cell in line.split(delimiter)]
        if key == "X_Value":
            clocks = [i for i, cell in enumerate(cells) if cell == "X_Value"]
            channels = [i for i, cell in enumerate(cells) if cell not in ("X_Value", "Comment", "")]
            units = [*settings.get("Y_Unit_Label", []), *[""] * len(cells)]
            if sheet.labels not in (None, labels := ["time", *(cells[i] for i in channels)]):
                raise FemdaError(f"{sheet.path}, line {number}: this segment has other channels. Save it by itself.")
            sheet.labels, sheet.units = labels, ["s", *(units[i - 1] for i in channels)]
            start, step = (float(settings.get(name, ["0"])[0].replace(",", ".")) for name in ("X0", "Delta_X"))
            stamp = " ".join(settings.get(name, [""])[0] for name in ("Date", "Time"))
            begun, count = stamps.seconds(stamps.iso(stamp, "ymd"), 1), 0
            origin = begun if origin is None else origin
            start += (begun - origin) if start <= last else 0
        elif key and not spellings.decimal_marks(key):
            settings[key] = rest
        elif channels:
            cells += [""] * (channels[-1] + 1 - len(cells))
            if len(times := {cells[i] for i in clocks} - {""}) > 1:
                raise FemdaError(
                    f"{sheet.path}, line {number}: the channels have different times. Save each rate by itself."
                )
            last, count = float(times.pop().replace(",", ".")) if times else start + count * step, count + 1
            yield number, [f"{last:.15e}", *(_with_point(cells[i]) for i in channels)]


def _with_point(cell: str) -> str:
    """LabVIEW never parts thousands."""
    return cell.replace(",", ".")
