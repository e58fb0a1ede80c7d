"""Spectral lines on their way through an estimator. They lose their known bias, and then the gains that were learnt.
What they share is found from all of them, and then each goes to the static analysis."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..inference.analysis import gains as of_gains
from ..inference.analysis.pooling import Lines, Pooled, pooled
from ..inference.noise.causality import is_anticausal
from ..inference.terms.gains import Gains
from ..manifold.harmonic import FREQUENCY
from ..runtime.errors import listing
from ..runtime.pairs import as_complex, as_pairs
from .assimilation import Assimilation, Frames, joined
from .checks import noise_message
from .conditioning import Known
from .fitted import Fitted
from .harmonic import HarmonicPipeline, place_of
from .lines import LineFitter
from .pipeline import JOINT
from .solution import patterns

T = TypeVar("T")

_SAMPLE = 1024  # lines from which the hyperparameters are found
_FEW = 192  # the same, where each line costs factors or a pass of its own
_DECISIVE = 0.5, 20.0  # in log evidence: for each line, and for all


def harmonic_pipeline(*arguments: Any) -> HarmonicPipeline:
    """With those of a `Pipeline`."""
    pipeline = HarmonicPipeline(*arguments)
    pipeline.assimilation = Spectrum
    return pipeline


class Spectrum(Assimilation):
    """All lines at once. Rows hold pairs. All calls are collective."""

    def __init__(self, pipeline: HarmonicPipeline, *_: Any) -> None:
        super().__init__(pipeline, "none", False)
        self._origin, self.way = pipeline, JOINT

    def _lines(self, keys: dict[Known, np.ndarray], rows: np.ndarray, sample: np.ndarray) -> list[Lines]:
        found = []
        for key, frames in keys.items():
            fitter, size = self._origin.prior(key)
            some = patterns(rows, frames[sample[frames]])
            parts = [(fitter.analysis(present), rows[own][:, present].T) for present, own in some if present.any()]
            found.append(Lines(place_of(key), size, fitter.model, rows[frames].T, parts))
        return found

    def _pooled(self, keys: dict[Known, np.ndarray], rows: np.ndarray, sample: np.ndarray) -> Pooled:
        fitter = self._origin.fitter
        assert isinstance(fitter, LineFitter)
        return pooled(self._lines(keys, rows, sample), fitter.stated(1.0))

    def _gains(self, keys: dict[Known, np.ndarray], rows: np.ndarray, frequencies: np.ndarray) -> Gains | None:
        if (owners := self._origin.owners) is None:
            return None
        gains, sample = owners.none(frequencies.min(), frequencies.max() or 1.0), _sample(keys, rows, 2 * _FEW)

        def weighed(gains: Gains) -> Iterator[of_gains.Weighed]:
            found = self._pooled(keys, corrected := gains.corrected(rows, frequencies), sample)
            for (key, frames), sizes in zip(keys.items(), found.sizes, strict=True):
                for present, own in patterns(corrected, frames[sample[frames]]):
                    readings = corrected[own][:, present]
                    analysis = self._origin.prior(key)[0].analysis(present) if present.sum() > 2 else None
                    for some, average, _ in analysis(readings.T, sizes) if analysis else ():
                        yield average, present, readings[some], frequencies[own[some]]

        return of_gains.learnt(owners, gains, weighed)

    def _solved_by(
        self, pipeline: HarmonicPipeline, rows: np.ndarray, frames: Frames, frequencies: np.ndarray
    ) -> Fitted:
        self.pipeline = pipeline
        fitted = self.static(replace(frames, rows=rows))
        fitted.solution.bias[:], fitted.solution.moment[:] = pipeline.gains, frequencies
        return replace(fitted, given=frames.rows)

    def whole(self, frames: Frames, causal: bool = False) -> Fitted:
        origin, count = self._origin, len(frames.rows)
        frames = frames if frames.known is not None else replace(frames, known=np.full(count, None))
        assert frames.known is not None
        frequencies = np.array(
            [next((v for name, v, _ in own or () if name == FREQUENCY), np.nan) for own in frames.known]
        )
        keys, rows, is_told = origin.keys(frames.known), origin.unbiased(frames.rows), ~np.isnan(frequencies)
        gains = self._gains(keys, rows, frequencies := np.nan_to_num(frequencies))
        used = rows = gains.corrected(rows, frequencies) if gains else rows
        for _ in range(2):  # outliers swell the noise, so it is found once more without them
            found = self._pooled(keys, used, _sample(keys, used, _SAMPLE))
            fitted = self._solved_by(pipeline := origin.having_learnt(keys, found, gains), rows, frames, frequencies)
            if (np.isnan(used := fitted.solution.readings) != np.isnan(rows)).any(axis=1).mean() < 0.1:
                break
        pipeline.concerns += self._concerns(keys, used, frequencies, is_told)
        pipeline.concerns += [noise_message(found.excess)] if found.excess > 1 else []
        return fitted

    def _concerns(
        self, keys: dict[Known, np.ndarray], rows: np.ndarray, frequencies: np.ndarray, is_told: np.ndarray
    ) -> list[str]:
        pipeline, messages, sample = self.pipeline, [], _sample(keys, rows, _FEW)
        assert isinstance(pipeline, HarmonicPipeline)
        if pipeline.band and not is_told.all():
            messages.append(
                'Some lines have no frequency, so their prior is that of the whole band. Pass given={"frequency": f}.'
            )
        ours, other = (
            self._pooled(keys, own, sample).log_evidence for own in (rows, as_pairs(as_complex(rows).conj()))
        )
        decisive = max(_DECISIVE[0] * sample.sum(), _DECISIVE[1])
        if other > ours + decisive or (
            other > ours - decisive and is_anticausal(frequencies[is_told], as_complex(rows[is_told]))
        ):
            messages.append(
                "The readings fit far better with the other sign of time. femda takes the motion to be the real part "
                "of u exp(+iωt). If yours is exp(−iωt), conjugate the readings, or switch a table's with --convention."
            )
        if pipeline.gains and (found := pipeline.gains.findings()):
            messages.append(f"A bias was found and removed: {listing((words for _, words in found), 12)}.")
        return messages

    def smooth(self, blocks: Iterable[tuple[T, Frames]]) -> Iterator[tuple[T, Fitted]]:
        return joined(blocks, self.whole)


def _sample(keys: dict[Known, np.ndarray], rows: np.ndarray, most: int) -> np.ndarray:
    """Which lines stand for all: some that are spread evenly over the band."""
    order, gaps = np.concatenate(list(keys.values())), np.isnan(rows)
    most = min(most, 2 * _FEW) if len(np.unique(np.packbits(gaps, axis=1), axis=0)) > _FEW else most
    sample = np.zeros(len(rows), dtype=bool)
    sample[order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]] = True
    return sample
