"""What a reconstruction says of the sensors' bias: words, a summary, and a table that --sensors reads."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..estimators.bayesian import BayesianFitter
from ..estimators.findings import Finding, caveat_of, findings_of
from ..estimators.learning import Learner
from ..estimators.model import Model, units_of
from ..estimators.pipeline import Pipeline
from ..files.readings import Feed
from ..files.results import with_unit
from ..files.vocabulary import Vocabulary
from ..inference.noise.unknown import Unknown
from ..inference.terms.bias import Bias
from ..runtime.errors import FemdaWarning, listing
from ..sensors import Sensors
from .digest import Thinned
from .passes import Passes

_MOST_UNASKED = 64  # sensors that are looked into unasked
_FEWEST_UNASKED, _UNASKED_FRAMES, _SAMPLE = 20, 300, 1000
_WORTH_A_WARNING = 0.01  # of the signal, and three times the noise


def _described(
    found: list[Finding], names: list[str], units: list[str], when: Callable[[float], str]
) -> list[dict[str, Any]]:
    return [
        {
            "sensors": [names[i] for i in finding.sensors[:50]],
            "kind": finding.kind,
            "amount": float(finding.amount),
            "std": float(finding.std),
            "time": None if finding.moment is None else when(finding.moment),
            "words": finding.words(units[finding.sensors[0]].replace("degC", "K").replace("°C", "K"), when),
        }
        for finding in found
    ]


def described(learnt: Bias, model: Model, sensors: Sensors, when: Callable[[float], str]) -> list[dict[str, Any]]:
    """What is surely wrong with the sensors, as a summary has it. Collective."""
    return _described(findings_of(learnt, sensors.names), sensors.names, units_of(model, sensors), when)


class Biases:
    """All calls are collective."""

    def __init__(self, model: Model, data: Feed, when: Callable[[float], str]) -> None:
        self._model, self._data, self._when, self.units = model, data, when, units_of(model, data.sensors)
        self._sample = Thinned[tuple[str, np.ndarray]](_SAMPLE)

    def add(self, first: int, stamps: list[str], readings: np.ndarray) -> None:
        for k in self._sample.wanted(first, len(stamps)).tolist() if 1 < readings.shape[1] <= _MOST_UNASKED else ():
            self._sample.kept[first + k] = stamps[k], readings[k].copy()

    def look_unasked(self, passes: Passes) -> list[dict[str, Any]]:
        """Gives the sensors that a sample of the series shows to be biased, and warns of them."""
        run, frames = passes.run, np.array(list(self._sample.kept))
        pipeline, fitter = run.pipeline, run.pipeline.fitter
        if (
            pipeline.options.noise
            or pipeline.atoms
            or len(frames) < _FEWEST_UNASKED
            or not isinstance(fitter, BayesianFitter)
        ):
            return []
        stamps, rows = zip(*self._sample.kept.values(), strict=True)
        moments, some = (
            passes.moments(list(stamps), frames.tolist()),
            slice(None, None, -(-len(frames) // _UNASKED_FRAMES)),
        )
        learnt = Learner(fitter, Unknown()).from_sample(
            np.array(rows)[some], moments[some], frames[some], run.transients
        )
        least = np.maximum(3 * learnt.scatter, _WORTH_A_WARNING * fitter.channels(fitter.sensors).floor)
        names = fitter.sensors.names
        single = [f for f in findings_of(learnt, names, least) if f.kind != "noise" and len(f.sensors) == 1]
        found = _described(single, names, self.units, self._when)
        for entry in found:
            entry |= {"words": entry["words"].removesuffix(", and is left out there"), "is_removed": False}
        if words := listing((entry["words"] for entry in found), 6):
            warnings.warn(
                f"Some sensors are probably biased: {words}. --noise auto learns and removes that.", FemdaWarning, 1
            )
        return found

    def summary(self, learnt: Bias, has_trusted: bool) -> dict[str, Any]:
        """With warnings of the same."""
        if found := described(learnt, self._model, self._data.sensors, self._when):
            warnings.warn(f"A bias was found and removed: {listing((f['words'] for f in found), 12)}.", FemdaWarning, 1)
        if caveat := caveat_of(learnt, has_trusted):
            warnings.warn(caveat, FemdaWarning, 1)
        return {"findings": found, "caveat": caveat}

    def table(self, learnt: Bias, pipeline: Pipeline, sigma: np.ndarray) -> dict[str, Any]:
        """At the series' end, without the sensors that are stuck then. Those of the model need no place."""
        layout, unit = self._data.layout, self.units[0] if len(set(self.units)) == 1 else ""
        known = {} if layout is None else layout.columns(Vocabulary.of(self._model))
        columns: dict[str, Any] = {name: known[name] for name in known if name not in ("sigma", "alpha", "offset")}
        columns["name"] = self._data.sensors.names
        bias = pipeline.bias_at(learnt, learnt.span[1])
        # In a table, a gain applies in the readings' own unit.
        bias["offset"] = bias["offset"][0] + bias["alpha"][0] * self._data.zeros, bias["offset"][1]
        for name, (values, deviations) in bias.items():
            own = "" if name == "alpha" else unit
            columns |= {with_unit(name, own): values, with_unit(f"std of {name}", own): deviations}
        columns[with_unit("sigma", unit)] = sigma
        void = {stuck.sensor for stuck in learnt.stuck if stuck.before == np.inf}
        return {
            name: [v for i, v in enumerate(np.array(values, object).tolist()) if i not in void]
            for name, values in columns.items()
        }
