"""Says in words what was learnt of the sensors' bias."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..inference.terms.bias import DRIFT, GAIN, OFFSET, STEP, Bias
from .error_bars import BAND

_EITHER = " (by an offset or a gain: its readings vary too little to tell which)"


@dataclass(frozen=True)
class Finding:
    """Something that is surely wrong with a sensor or a group."""

    owner: str
    sensors: list[int]
    kind: str  # gain, offset, drift, step, stuck or noise
    amount: float
    std: float
    moment: float | None = None
    may_be_gain: bool = False  # of an offset

    def words(self, unit: str = "", when: Callable[[float], str] = "{:.15g}".format) -> str:
        size, at = (
            f"{abs(self.amount):.3g} ± {BAND * self.std:.1g} {unit}".strip(),
            "" if self.moment is None else when(self.moment),
        )
        side, way = ("high", "up") if self.amount > 0 else ("low", "down")
        return (
            self.owner
            + {
                "gain": f" reads {100 * abs(self.amount):.1f} % {side}",
                "offset": f" reads {size} {side}" + _EITHER * self.may_be_gain,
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
        constant, count = (terms["owner"] == owner) & (terms["shape"] <= OFFSET), len(found)
        weights = np.where(terms["shape"][constant] == GAIN, bias.usual[own].mean(), 1)
        total, total_std = weights @ bias.mean[constant], float(np.linalg.norm(weights @ bias.spread[constant]))
        # Where the readings hardly vary, only the sum of gain and offset shows.
        swing = np.hypot(np.sqrt(np.mean(bias.swing[own] ** 2)), bias.usual[own].std())
        are_alike = bool(abs(total) * swing < usual * bias.scatter[own].mean() / np.sqrt(len(own)) / 3)
        for term in sure[~constant[sure]] if are_alike else sure:
            shape, amount, std = terms["shape"][term], bias.mean[term], deviations[term]
            amount, std = (np.expm1(amount), std * np.exp(amount)) if shape == GAIN else (amount, std)
            if abs(amount) > 3 * std and abs(amount) * (usual if shape == GAIN else 1) > noticeable:
                kind = {GAIN: "gain", OFFSET: "offset", DRIFT: "drift", STEP: "step"}[shape]
                found.append(
                    Finding(label, own.tolist(), kind, amount, std, terms["start"][term] if shape == STEP else None)
                )
        is_told = any(finding.kind in ("gain", "offset") for finding in found[count:])
        if not is_told and constant[sure].any() and abs(total) > max(3 * total_std, noticeable):
            found.append(Finding(label, own.tolist(), "offset", total, total_std, may_be_gain=are_alike))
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
    return f"{start} that gives the same readings. The error bars allow for one. {mend}"
