"""Says in words what was learnt of the sensors' bias."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..inference.terms.bias import DRIFT, GAIN, OFFSET, STEP, Bias


@dataclass(frozen=True)
class Finding:
    """Something that is surely wrong with a sensor or a group."""

    owner: str
    sensors: list[int]
    kind: str  # gain, offset, drift, step, stuck or noise
    amount: float
    std: float
    moment: float | None = None

    def words(self, unit: str = "", when: Callable[[float], str] = "{:.15g}".format) -> str:
        size, at = (
            f"{abs(self.amount):.3g} ± {self.std:.1g} {unit}".strip(),
            "" if self.moment is None else when(self.moment),
        )
        side, way = ("high", "up") if self.amount > 0 else ("low", "down")
        return (
            self.owner
            + {
                "gain": f" reads {abs(self.amount):.1%} {side}",
                "offset": f" reads {size} {side}",
                "drift": f" drifts {way} by {size} over the series",
                "step": f" steps {way} by {size} at {at}",
                "stuck": f" is stuck at {self.amount:.6g} {unit}".rstrip() + f" from {at}, and is left out there",
                "noise": f" has a noise of {self.amount:.2g} {unit}".rstrip(),
            }[self.kind]
        )


def findings_of(bias: Bias, names: list[str], least: Any = 0.0) -> list[Finding]:
    """Those that exceed the sensors' noise, and `least`."""
    terms, deviations, found = bias.terms, np.linalg.norm(bias.spread, axis=1), list[Finding]()
    for owner, label in enumerate(bias.labels):
        own = np.flatnonzero(bias.members[:, owner])
        noticeable, usual = np.maximum(bias.scatter, least)[own].mean(), np.abs(bias.usual[own]).mean()
        sure = np.flatnonzero(
            bias.sure & (terms["owner"] == owner) & np.isin(terms["shape"], (GAIN, OFFSET, DRIFT, STEP))
        )
        constant, count = sure[terms["shape"][sure] <= OFFSET], len(found)
        for term in sure:
            shape, amount, std = terms["shape"][term], bias.mean[term], deviations[term]
            amount, std = (np.expm1(amount), std * np.exp(amount)) if shape == GAIN else (amount, std)
            if abs(amount) > 3 * std and abs(amount) * (usual if shape == GAIN else 1) > noticeable:
                kind = {GAIN: "gain", OFFSET: "offset", DRIFT: "drift", STEP: "step"}[shape]
                found.append(
                    Finding(label, own.tolist(), kind, amount, std, terms["start"][term] if shape == STEP else None)
                )
        if not any(finding.kind in ("gain", "offset") for finding in found[count:]):
            # Where the readings hardly vary, only the sum of gain and offset shows.
            weights = np.where(terms["shape"][constant] == GAIN, bias.usual[own].mean(), 1)
            amount, std = weights @ bias.mean[constant], float(np.linalg.norm(weights @ bias.spread[constant]))
            if abs(amount) > max(3 * std, noticeable):
                found.append(Finding(label, own.tolist(), "offset", amount, std))
    found += [Finding(f"sensor '{names[s.sensor]}'", [s.sensor], "stuck", s.value, 0.0, s.since) for s in bias.stuck]
    if bias.noise is not None:
        noisy = np.flatnonzero(bias.noise > 2.5 * np.median(bias.noise)).tolist()
        found += [Finding(f"sensor '{names[i]}'", [i], "noise", bias.noise[i], 0.0) for i in noisy]
    return found


def caveat_of(bias: Bias, has_trusted: bool) -> str:
    """What the readings cannot tell, or tell only under an assumption."""
    if has_trusted:
        return ""
    start = "An offset or gain that all sensors share cannot be told from a change of state"
    mend = "Naming a trusted sensor settles it."
    if bias.is_spread:
        return (
            f"{start}. It was judged by taking the frames to be spread over the trained range, as the snapshots are. "
            f"{mend}"
        )
    return f"{start}, except as far as the model's states cannot make it. The error bars allow for one. {mend}"
