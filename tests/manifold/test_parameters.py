import numpy as np
import pytest
import scipy.stats

import femda
from femda.manifold.parameters import sample

DECLARED = {"a": (1, 3), "b": femda.LogUniform(1e-2, 1e2), "c": ["steel", "oak"], "d": scipy.stats.norm(), "e": 7}


def test_samples_fill_each_range_evenly():
    rows = sample(DECLARED, 64, seed=0)
    a, b, c, d, e = ([row[name] for row in rows] for name in DECLARED)
    for quantiles in ((np.array(a) - 1) / 2, (np.log10(b) + 2) / 4, scipy.stats.norm.cdf(d)):
        assert sorted((64 * quantiles).astype(int)) == list(range(64))
    assert (c.count("oak"), set(e)) == (32, {7})


def test_a_seed_repeats_and_its_streams_differ():
    assert sample(DECLARED, 5, seed=1) == sample(DECLARED, 9, seed=1)[:5]
    assert not {row["a"] for row in sample(DECLARED, 64, 1)} & {row["a"] for row in sample(DECLARED, 64, 1, stream=1)}


@pytest.mark.parametrize(
    ("given", "message"), [((2, 1), "backwards"), ([0.5, 2.0], "range or two values"), (None, "Give a range")]
)
def test_a_doubtful_declaration_is_refused(given, message):
    with pytest.raises(femda.FemdaError, match=f"'k'.*{message}"):
        sample({"k": given}, 4, seed=0)
