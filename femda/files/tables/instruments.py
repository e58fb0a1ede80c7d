"""Text files whose makers give them a header of their own. Each function fills in the sheet, and gives its lines."""

import itertools
import re
from collections.abc import Iterable, Iterator

from ...runtime.errors import FemdaError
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
