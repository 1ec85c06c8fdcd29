"""What only a large census sets in motion: threads, pooled clusters and the temporary file."""

import errno
import io

import numpy as np
import pandas as pd
import pytest
from support.monte_carlo import assert_mean

import bayessae
import frequentist
from bayessae.data.census import records, store
from bayessae.indicators import poverty_rate
from bayessae.integration import pooling


def test_the_number_of_cores_changes_no_digit(schools, school_model, monkeypatch):
    monkeypatch.setattr(records, "_BATCH_ROWS", 700)
    monkeypatch.setattr(store, "MEMORY_BYTES", 100_000)
    options = {"indicators": ["mean", poverty_rate(300), "gini"], "seed": 1}
    posterior = bayessae.fit(school_model, engine="exact", draws=40, seed=1)
    fit = frequentist.fit(school_model)
    for predict, more in (
        (posterior.predict, {}),
        (fit.predict, {"replicates": 110, "simulations": 2}),
    ):
        one, three = (predict(schools[1], jobs=jobs, **options, **more).table for jobs in (1, 3))
        pd.testing.assert_frame_equal(one, three, check_exact=True)


@pytest.mark.parametrize("left", ["log(y)", "y"])
def test_pooled_clusters_give_the_same_distribution(left, monkeypatch):
    rng = np.random.default_rng(0)
    cluster = np.arange(2400).repeat(rng.integers(2, 9, 2400))
    census = pd.DataFrame(
        {
            "cluster": cluster,
            "area": np.minimum(cluster // 8, 20 + cluster // 200),
            "x": rng.normal(size=len(cluster)),
        }
    )
    census["members"] = rng.integers(1, 6, len(census))
    census["y"] = np.exp(
        0.3 * census["x"] + rng.normal(0, 0.6, 2400)[cluster] + rng.normal(0, 0.4, len(census))
    )
    survey = census[census["cluster"] % 7 == 0]
    model = bayessae.TwoFold(
        f"{left} ~ x", survey, area="area", cluster="cluster", household_size="members"
    )
    posterior = bayessae.fit(model, engine="exact", draws=1000, seed=1)
    merged = []
    original = pooling._merged
    monkeypatch.setattr(
        pooling, "_merged", lambda target, pooled: merged.append(pooled) or original(target, pooled)
    )
    fast = posterior.predict(census)
    assert 0.7 < merged[0].mean() < 0.85
    monkeypatch.setattr(pooling, "_FEWEST_IN_ALL", np.inf)
    exact = posterior.predict(census, seed=2)
    assert_mean(fast.draws - exact.draws, 0)
    for end in ("lower", "upper"):
        beyond = [one.draws < fast.table[end].to_numpy() for one in (fast, exact)]
        assert_mean(1.0 * beyond[0] - beyond[1], 0)
    assert (fast.table["se"] / exact.table["se"])[-10:].mean() == pytest.approx(1, abs=0.025)


def test_a_full_disk_is_named_with_the_way_out(schools, school_model, monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(store, "MEMORY_BYTES", 0)
    monkeypatch.setattr(store.tempfile, "TemporaryFile", Full)
    with pytest.raises(bayessae.InputError, match=r"No space left on device.*GB for each.*TMPDIR"):
        frequentist.fit(school_model).predict(schools[1])
