"""What the page knows of each sensor and quantity: its values in the frame that is shown, and its curve."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..estimators.error_bars import BAND
from ..inference.terms.bias import Bias
from ..workflow.digest import Digest
from ..workflow.findings import Limit
from ..workflow.phrases import TIME_UNITS
from .figures import Compared, thinned
from .packing import packed

_MOST_LISTED = 2000  # sensors of each kind


class Curves:
    """Only the constructor is collective."""

    def __init__(self, digest: Digest) -> None:
        self._digest, points = digest, digest.points()
        points = sorted(points, key=lambda point: point.time) if digest.is_spectrum else points
        self._is_timed, unit = digest.is_timed, TIME_UNITS.get(digest.seconds_per_unit or 0, "as in the table")
        self._factor = 1000 if digest.is_dated and self._is_timed else 1
        label = "frequency [Hz]" if digest.is_spectrum else "time" if digest.is_dated else f"time [{unit}]"
        x = self._x(*np.array([(point.frame, point.time) for point in points]).T)
        self.axis = {
            "label": label + " (UTC)" * digest.has_zone if self._is_timed else "frame",
            "isDate": self._factor > 1,
            "x": packed(x, "f8"),
            "forecast": float(x[-len(digest.forecast) - 1]) if digest.forecast else None,
        }
        self._findings = np.array([point.findings for point in points]).transpose(1, 2, 0)
        self._sensors = np.array([point.sensors for point in points]).transpose(1, 2, 0)

    def sensors_of(self, kind: int) -> np.ndarray:
        return self._digest.sensors_of(kind)

    def _x(self, frames: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._factor * times if self._is_timed else frames

    def _extremes(self, column: int) -> dict[str, Any] | None:
        if not self._digest.is_thinned:
            return None
        frames, times, values = self._digest.extremes.of(column)
        return {"x": packed(self._x(frames, times), "f8"), "y": packed(values)}

    def _curve(self, label: str, values: np.ndarray, low: np.ndarray, high: np.ndarray, column: int) -> dict[str, Any]:
        name, _, unit = label[:-1].rpartition(" [") if label.endswith("]") else (label, "", "")
        curve = {"name": name, "unit": unit, "value": packed(_size(values)), "low": packed(low), "high": packed(high)}
        return (
            curve
            | {"extremes": self._extremes(column)}
            | ({"phase": _phase(values)} if self._digest.is_spectrum else {})
        )

    def of_findings(self, limits: Sequence[Limit]) -> list[dict[str, Any]]:
        charts = []
        for column, (label, (values, low, high)) in enumerate(zip(self._digest.labels, self._findings, strict=True)):
            curve = self._curve(label, values, low.real, high.real, column)
            curve["limits"] = [limit.value for limit in limits if limit.name == curve["name"]]
            charts.append({"title": curve["name"], "curve": curve})
        return charts

    def of_sensor(self, kind: int, index: int) -> dict[str, Any] | None:
        """`kind` is 0 for a sensor that is fitted, and 1 for one that is held out."""
        if (place := self._digest.place_of(kind, index)) is None:
            return None
        (values, deviations, readings, scores), column = self._sensors[place], len(self._digest.labels) + place
        half = BAND * deviations.real
        curve = self._curve("", values, _size(values) - half, _size(values) + half, column)
        curve |= {"reading": packed(_size(readings)), "score": packed(_size(scores))}
        curve["readingExtremes"] = self._extremes(column + len(self._sensors))
        return curve | ({"readingPhase": _phase(readings)} if self._digest.is_spectrum else {})

    def offsets(self, learnt: Bias, when: Callable[[float], str]) -> Callable[[int], dict[str, Any]]:
        """For each sensor, its offset over the series."""
        starts = learnt.terms["start"][learnt.terms["start"] != 0]
        moments = np.unique([*np.linspace(*learnt.span, 25), *starts, *(starts - 1e-4 * np.ptp(learnt.span))])
        own = self._digest.sensors_of(0)
        values, deviations = np.array([np.array(learnt.at(moment)["offset"])[:, own] for moment in moments]).T.swapaxes(
            0, 1
        )
        times = np.array([self._digest.time_of(when(moment)) for moment in moments])
        x = packed(self._x(moments, times) if np.isfinite(times).all() else moments, "f8")

        def of(index: int) -> dict[str, Any]:
            middle, half = values[k := int(np.searchsorted(own, index))], BAND * deviations[k]
            return {"x": x, "value": packed(middle), "low": packed(middle - half), "high": packed(middle + half)}

        return of


def _size(values: np.ndarray) -> np.ndarray:
    return np.abs(values) if np.iscomplexobj(values) else values


def _phase(values: np.ndarray) -> dict[str, Any]:
    return packed(np.angle(values, deg=True))


def _number(value: Any) -> float | None:
    return float(f"{_size(value):.7g}") if np.isfinite(value) else None


def listed(
    groups: list[Compared],
    notes: Mapping[str, list[str]],
    curves: Curves | None,
    learnt: Bias | None,
    when: Callable[[float], str],
) -> list[dict[str, Any]]:
    """Each sensor for the page. Of very many, those that are suspect or have curves are taken first."""
    found, offsets = [], curves.offsets(learnt, when) if curves and learnt else None
    bias = learnt.at(learnt.span[1]) if learnt else {}
    for kind, group in enumerate(groups):
        noted = [k for k, name in enumerate(group.names) if name in notes][:_MOST_LISTED] if notes and not kind else []
        chosen = np.unique(
            [*noted, *(curves.sensors_of(kind) if curves else ()), *thinned(group.scores, _MOST_LISTED)]
        ).astype(int)
        for k in chosen.tolist():
            name, unit, place = group.names[k], str(group.units[k]), group.positions[k]
            own: dict[str, Any] = {
                "name": name,
                "unit": unit,
                "reads": str(group.components[k]),
                "isHeldOut": bool(kind),
            }
            own["place"] = None if np.isnan(place[0]) else [float(f"{x:.9g}") for x in place]
            own |= {
                key: _number(getattr(group, f"{key}s")[k]) for key in ("reading", "prediction", "deviation", "score")
            }
            own["notes"] = [] if kind else notes.get(name, [])
            if not kind:
                own |= {key: [_number(values[k]), _number(std[k])] for key, (values, std) in bias.items()}
            if curves and (curve := curves.of_sensor(kind, k)):
                own["curve"] = curve | {"name": own["reads"], "unit": unit}
                own["offsets"] = offsets(k) if offsets and not kind else None
            found.append(own)
    return found
