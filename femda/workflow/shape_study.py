"""Tries a family of shapes: each unseen one in its own geometry. All calls are collective."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .study import Result, Study


@dataclass
class ShapeStudy(Study):
    """It shows the shape with the median error, and sums up all."""

    peers: list[Study] = field(default_factory=list)

    @classmethod
    def of(cls, peers: list[Study]) -> "ShapeStudy":
        middle = peers[np.argsort([peer.fullest.errors[:, 0].mean() for peer in peers])[len(peers) // 2]]
        return cls(**vars(middle), peers=peers)

    def compare(self, variants: Mapping[str, Mapping[str, Any]]) -> None:
        for peer in self.peers:
            peer.try_variants(variants)
        super().compare({})

    def measure_coverage(self) -> None:
        for peer in self.peers:
            peer.measure_coverage()
        found = [peer.coverage for peer in self.peers if peer.coverage]
        self.coverage = {name: float(np.mean([own[name] for own in found])) for name in self.coverage}

    def summary(self) -> dict[str, Any]:
        def pooled(results: list[dict[str, Result]]) -> dict[str, Result]:
            return {
                label: replace(
                    first,
                    errors=np.vstack([own[label].errors for own in results if label in own]),
                    of_variation=np.vstack([own[label].of_variation for own in results if label in own]),
                )
                for label, first in results[0].items()
            }

        results, variants = ([getattr(peer, name) for peer in self.peers] for name in ("results", "variants"))
        whole = Study.summary(replace(self, results=pooled(results), variants=pooled(variants)))
        return whole | {
            "snapshots": len(self.trained.background.coefficients),
            "beta": self.results[self.model.methods[-1]].estimator.beta,
            "unseen_states": sum(len(peer.truths) for peer in self.peers),
            "shape_shown": self.model.training["shape"],
        }
