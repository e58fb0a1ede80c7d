"""Files that list the files of a series, with their times: VTK's .pvd and ParaView's .series; and files that state
their own time."""

import json
import re
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np

from ..meshes import vtk_xml

ENDINGS = (".pvd", ".series")
_LEGACY_TIME = re.compile(rb"\nFIELD \w+ \d+\s(?s:.*?)\b(?:TimeValue|TIME) 1 1 (float|double)\r?\n")


def listed(path: Path) -> list[tuple[float, list[str]]]:
    """Each state's time, and its parts' files. A part that comes again at one time begins another state."""
    if path.suffix.lower() == ".series":
        files = json.loads(path.read_text(encoding="utf-8-sig"))["files"]
        return [(float(own.get("time", k)), [own["name"].replace("\\", "/")]) for k, own in enumerate(files)]
    states: list[tuple[float, dict[tuple[str, ...], str]]] = []
    latest: dict[float, dict[tuple[str, ...], str]] = {}
    for item in ET.parse(path).iter("DataSet"):
        time, part = float(item.get("timestep") or 0), tuple(item.get(name, "") for name in ("part", "group"))
        if part in latest.get(time, [part]):
            latest[time] = {}
            states.append((time, latest[time]))
        latest[time][part] = item.attrib["file"].replace("\\", "/")
    return [(time, list(parts.values())) for time, parts in states]


def time_of(path: Path) -> float | None:
    """That of VTK's field `TimeValue`."""
    if path.suffix.lower() != ".vtk":
        return vtk_xml.time_of(path)
    with path.open("rb") as stream:
        start = stream.read(4096)
    if not (found := _LEGACY_TIME.search(start)):
        return None
    if b"\nBINARY" in start[: found.start()]:
        return float(np.frombuffer(start, ">f4" if found[1] == b"float" else ">f8", 1, found.end())[0])
    return float(start[found.end() :].split()[0])
