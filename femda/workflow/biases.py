"""What a reconstruction says of the sensors' bias: words, a summary, and a table that --sensors reads."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..estimators.assimilation import Assimilation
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

MOST_UNASKED = 64  # sensors that are looked into unasked
_FEWEST_UNASKED, _UNASKED_FRAMES = 20, 300
_WORTH_A_WARNING = 0.01  # of the signal, and three times the noise


class Biases:
    """All calls are collective."""

    def __init__(self, model: Model, data: Feed, when: Callable[[float], str]) -> None:
        self._model, self._data, self._when, self.units = model, data, when, units_of(model, data.sensors)

    def _words(self, finding: Finding) -> str:
        return finding.words(self.units[finding.sensors[0]].replace("degC", "K").replace("°C", "K"), self._when)

    def look_unasked(self, run: Assimilation, frames: np.ndarray, moments: np.ndarray, rows: np.ndarray) -> None:
        """Warn of sensors that a sample of the series shows to be biased."""
        pipeline, fitter = run.pipeline, run.pipeline.fitter
        if (
            pipeline.options.noise
            or pipeline.atoms
            or len(frames) < _FEWEST_UNASKED
            or not isinstance(fitter, BayesianFitter)
        ):
            return
        some = slice(None, None, -(-len(frames) // _UNASKED_FRAMES))
        learnt = Learner(fitter, Unknown()).from_sample(rows[some], moments[some], frames[some], run.transients)
        least = np.maximum(3 * learnt.scatter, _WORTH_A_WARNING * fitter.channels(fitter.sensors).floor)
        found = [
            f for f in findings_of(learnt, fitter.sensors.names, least) if f.kind != "noise" and len(f.sensors) == 1
        ]
        if found:
            words = listing((self._words(f).removesuffix(", and is left out there") for f in found), 6)
            warnings.warn(
                f"Some sensors are probably biased: {words}. --noise auto learns and removes that.", FemdaWarning, 1
            )

    def summary(self, learnt: Bias, has_trusted: bool) -> dict[str, Any]:
        """With warnings of the same."""
        names, found = self._data.sensors.names, findings_of(learnt, self._data.sensors.names)
        if found:
            warnings.warn(f"A bias was found and removed: {listing(map(self._words, found), 12)}.", FemdaWarning, 1)
        if caveat := caveat_of(learnt, has_trusted):
            warnings.warn(caveat, FemdaWarning, 1)
        return {
            "findings": [
                {
                    "sensors": [names[i] for i in finding.sensors[:50]],
                    "kind": finding.kind,
                    "amount": float(finding.amount),
                    "std": float(finding.std),
                    "time": None if finding.moment is None else self._when(finding.moment),
                    "words": self._words(finding),
                }
                for finding in found
            ],
            "caveat": caveat,
        }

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
