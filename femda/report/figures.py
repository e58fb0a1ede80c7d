"""The page's charts of small results, as Plotly figures."""

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from ..estimators.error_bars import BAND
from ..inference.terms.bias import Bias
from ..runtime.pairs import as_pairs
from .packing import packed
from .style import METHODS

Chart = dict[str, Any]

_BLUE, _ORANGE, _RED, _GREEN = "#1f66b0", "#d9820b", "#c62f2f", "#2b8a4b"
_COLOURS = {"pbdw": _RED, "bpbdw": _BLUE, "spbdw": _GREEN}
_MOST_DOTS = 1500
_MOST_PANELS = 6


@dataclass(frozen=True)
class Compared:
    """Some sensors in one frame."""

    title: str
    names: list[str]
    units: np.ndarray
    components: np.ndarray
    positions: np.ndarray
    readings: np.ndarray
    predictions: np.ndarray
    deviations: np.ndarray  # of a new reading, where it is known
    scores: np.ndarray  # each reading less its prediction from others, in standard deviations
    outliers: np.ndarray


def _text(text: str) -> str:
    """Plotly reads tags and entities."""
    return escape(text, quote=False)


def _with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit or '–'}]"


def _axis(label: str, **more: Any) -> dict[str, Any]:
    return {"title": {"text": _text(label)}, **more}


def _chart(title: str, traces: list[Chart], x: Chart, y: Chart, **layout: Any) -> Chart:
    return {"title": title, "data": traces, "layout": {"xaxis": x, "yaxis": y, **layout}}


def thinned(sizes: np.ndarray, most: int = _MOST_DOTS) -> np.ndarray:
    """The places of the largest, and of an even sample of the others."""
    if len(sizes) <= most:
        return np.arange(len(sizes))
    largest = np.argsort(-np.nan_to_num(np.abs(sizes)).round(9), kind="stable")[: most // 10]
    return np.union1d(largest, np.random.default_rng(0).choice(len(sizes), most - len(largest), replace=False))


def _dots(label: str, x: np.ndarray, y: np.ndarray, names: list[str], **marker: Any) -> Chart:
    return {
        "name": _text(label),
        "mode": "markers",
        "x": packed(x, "f8"),
        "y": packed(y),
        "text": list(map(_text, names)),
        "hovertemplate": "%{text}<br>%{x:.5g}, %{y:.5g}<extra></extra>",
        "marker": {"size": 7 if len(x) < 100 else 4, **marker},
    }


def agreement(groups: list[Compared]) -> list[Chart]:
    """Readings against predictions, for each unit."""
    charts = []
    for unit in list(dict.fromkeys(str(unit) for group in groups for unit in group.units))[:_MOST_PANELS]:
        traces, ends = [], []
        for group, colour in zip(groups, (_BLUE, _ORANGE), strict=False):
            kinds = (
                (group.title, ~group.outliers, {"color": colour}),
                ("outlier", group.outliers, {"color": _RED, "symbol": "x"}),
            )
            for label, chosen, marker in kinds:
                own = np.flatnonzero(chosen & (group.units == unit) & ~np.isnan(group.readings))
                own = own[thinned((group.readings - group.predictions)[own])]
                x, y, names = group.readings[own], group.predictions[own], [group.names[k] for k in own]
                if np.iscomplexobj(x):  # each part is a point
                    x, y, names = as_pairs(x), as_pairs(y), np.repeat(names, 2).tolist()
                if len(own):
                    traces.append(_dots(label, x, y, names, **marker))
                    ends += [float(end) for end in (x.min(), x.max(), y.min(), y.max())]
        if traces:
            line: Chart = {
                "x": [min(ends), max(ends)],
                "y": [min(ends), max(ends)],
                "mode": "lines",
                "hoverinfo": "skip",
            }
            line |= {"line": {"color": "#999", "width": 1}, "showlegend": False}
            axes = _axis(_with_unit("reading", unit)), _axis(_with_unit("prediction", unit))
            charts.append(_chart("Readings against predictions", [line, *traces], *axes))
    return charts


_BAND = {"type": "rect", "xref": "paper", "x0": 0, "x1": 1, "y0": -BAND, "y1": BAND, "layer": "below"}
_BAND |= {"fillcolor": "rgba(31,102,176,0.12)", "line": {"width": 0}}
_SCORE = "residual [standard deviations]"


def residuals(groups: list[Compared], length_unit: str) -> list[Chart]:
    """Against the place in 1-D, and else as colours in the plane of the two widest axes."""
    charts, everywhere = [], np.vstack([group.positions for group in groups])
    everywhere = everywhere[~np.isnan(everywhere[:, 0])]
    widths = np.ptp(everywhere, axis=0) if len(everywhere) else np.zeros(1)
    axes = np.sort([k for k in np.argsort(-widths, kind="stable")[:2] if widths[k] > 1e-6 * widths.max()]).astype(int)
    labels = [_axis(_with_unit("xyz"[axis], length_unit)) for axis in axes]
    for group in groups:
        scores = np.abs(group.scores) if np.iscomplexobj(group.scores) else group.scores
        for component in list(dict.fromkeys(group.components.tolist()))[:_MOST_PANELS]:
            if not len(own := np.flatnonzero((group.components == component) & ~np.isnan(scores))):
                continue
            own, title = own[thinned(scores[own])], f"Residuals of {component}, {group.title}"
            names, places = [group.names[k] for k in own], group.positions[own][:, axes].T
            if len(axes) < 2 or np.isnan(places).any():
                is_placed = len(axes) == 1 and not np.isnan(places).any()
                x, label = (places[0], labels[0]) if is_placed else (own, _axis("number of the sensor", tickformat="d"))
                dots = _dots(group.title, x, scores[own], names, color=_BLUE)
                charts.append(_chart(title, [dots], label, _axis(_SCORE), shapes=[_BAND]))
                continue
            bar = {"title": {"text": "standard deviations", "side": "right"}, "thickness": 12}
            colours = {"color": packed(scores[own]), "colorscale": "RdBu", "cmin": -3, "cmax": 3, "colorbar": bar}
            rim = {"line": {"color": "#555", "width": 0.5 * (len(own) < 300)}, "size": 11 if len(own) < 100 else 6}
            dots = _dots(group.title, places[0], places[1], names, **colours, **rim)
            dots |= {"y": packed(places[1], "f8"), "hovertemplate": "%{text}<br>%{marker.color:.2f}<extra></extra>"}
            charts.append(_chart(title, [dots], *labels))
    return charts


def held_out_bands(group: Compared) -> list[Chart]:
    """Each component's readings less their predictions, with the band around zero."""
    charts = []
    for component in list(dict.fromkeys(group.components.tolist()))[:_MOST_PANELS]:
        if not len(own := np.flatnonzero((group.components == component) & ~np.isnan(group.readings))):
            continue
        own, unit = own[thinned(group.scores[own])], str(group.units[own[0]])
        x, misses, half = (
            group.predictions[own],
            (group.readings - group.predictions)[own],
            BAND * group.deviations[own],
        )
        bars = {"x": packed(np.repeat(x, 3), "f8"), "y": packed(np.outer(half, [-1, 1, np.nan])), "mode": "lines"}
        bars |= {
            "name": "95 % band",
            "hoverinfo": "skip",
            "line": {"color": "#d3dbe6", "width": 5 if len(x) < 100 else 1},
        }
        traces, outside = [bars], np.abs(misses) > half
        for chosen, colour, label in ((~outside, _BLUE, "inside"), (outside, _RED, "outside")):
            if chosen.any():
                traces.append(
                    _dots(label, x[chosen], misses[chosen], [group.names[k] for k in own[chosen]], color=colour)
                )
        axes = _axis(_with_unit("prediction", unit)), _axis(_with_unit("reading − prediction", unit))
        charts.append(_chart(f"Held-out readings of {component}", traces, *axes))
    return charts


def bias(learnt: Bias, names: list[str], units: list[str]) -> list[Chart]:
    charts, unit = [], units[0] if len(set(units)) == 1 else "each sensor's unit"
    titles = ("Errors of the gains", "error of the gain [%]", 100), ("Offsets", _with_unit("offset", unit), 1)
    for (values, deviations), (title, label, factor) in zip(learnt.at(learnt.span[1]).values(), titles, strict=True):
        own = thinned(values)
        dots = _dots(title, own, factor * values[own], [names[k] for k in own], color=_BLUE)
        dots["error_y"] = {"array": packed(BAND * factor * deviations[own]), "thickness": 1, "width": 0}
        ticks = {"tickvals": own.tolist(), "ticktext": [_text(name[:14]) for name in names]} if len(names) <= 16 else {}
        charts.append(_chart(title, [dots], _axis("sensor", **ticks), _axis(label, zeroline=True)))
    return charts


def _line(label: str, x: Any, y: Any, colour: str, dash: str = "solid") -> Chart:
    mode = "lines+markers" if dash == "solid" else "lines"
    return {
        "name": _text(label),
        "x": x,
        "y": packed(y),
        "mode": mode,
        "line": {"color": colour, "dash": dash, "width": 1.5},
    }


def _sized(label: str, values: Any) -> Chart:
    """A logarithmic axis, if the values are far apart."""
    low, high = min(values, default=0), max(values, default=0)
    is_wide = 0 < 12 * low < high
    steps = {"dtick": max(1, int(np.log10(high / low) // 4))} if is_wide and high > 100 * low else {"dtick": "D2"}
    return _axis(
        label, **({"type": "log", "minorloglabels": "complete", **steps} if is_wide else {"rangemode": "tozero"})
    )


def _counted(label: str, values: list[Any]) -> Chart:
    is_few = all(isinstance(value, int) for value in values) and max(values) - min(values) < 8
    return _axis(label, **({"dtick": 1} if is_few else {}))


def decay(spectra: Mapping[str, np.ndarray], modes: int, betas: Mapping[int, float]) -> list[Chart]:
    traces, heights, most = [], list[float](), 1
    for (label, values), colour in zip(spectra.items(), (_BLUE, _ORANGE, _GREEN), strict=False):
        left_out = 100 * np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / (values @ values))[: max(4 * modes, 40) + 1]
        traces.append(_line(label, list(range(len(left_out))), left_out, colour))
        heights, most = [*heights, *left_out.tolist()], max(most, len(left_out))
    used = {"type": "line", "x0": modes, "x1": modes, "yref": "paper", "y0": 0, "y1": 1}
    used |= {"line": {"color": "#777", "dash": "dash", "width": 1}}
    axes = _counted("modes", [0, most]), _sized("error of POD [%]", heights)
    charts = [_chart("What the modes leave of the snapshots", traces, *axes, shapes=[used])]
    if seen := {n: beta for n, beta in betas.items() if beta > 0}:  # past the count of sensors, β is zero
        axes = _counted("modes", list(seen)), _sized("inf-sup constant β [–]", seen.values())
        charts.append(
            _chart("How well the sensors see the modes", [_line("β", list(seen), list(seen.values()), _BLUE)], *axes)
        )
    return charts


def errors(sweeps: Mapping[str, Any], measure: str) -> list[Chart]:
    charts = []
    for setting, sweep in ((setting.replace("_", " "), sweep) for setting, sweep in sweeps.items() if sweep):
        traces, heights, values = [], list[float](), list[Any]()
        for method, curves in sweep.items():
            x = [value if isinstance(value, int | float) else _text(str(value)) for value in curves["values"]]
            lines = [("mean", "", "solid")]
            if "max" in curves and curves["max"] != curves["mean"]:  # for one state, the two are the same
                lines.append(("max", ", worst", "dot"))
            for key, label, dash in lines:
                y = [100 * error for error in curves[key]]
                traces.append(_line(METHODS[method] + label, x, y, _COLOURS[method], dash))
                heights, values = heights + y, values + x
        charts.append(
            _chart(f"The error against {setting}", traces, _counted(setting, values), _sized(f"{measure} [%]", heights))
        )
    return charts
