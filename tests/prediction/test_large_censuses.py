"""What only a large census sets in motion: threads, packed columns and the temporary file."""

import errno
import io

import numpy as np
import pandas as pd
import pytest

import bayessae
import frequentist
from bayessae.data.census import records, store
from bayessae.indicators import poverty_rate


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


@pytest.mark.parametrize("memory", [10**9, 0])
def test_small_whole_numbers_take_a_byte_each_and_come_back_exactly(memory, monkeypatch):
    monkeypatch.setattr(store, "MEMORY_BYTES", memory)
    monkeypatch.setattr(store, "_PLAIN_NUMBERS", 0)
    rng = np.random.default_rng(0)
    x = 1.0 * rng.integers(2, size=(1000, 40))
    x[:, 3], x[7, [5, 6, 7, 8, 9]] = rng.normal(size=1000), [255, 256, -1, 0.5, 1e300]
    cells = store.Cells(np.arange(1000), np.ones(1000), x, rng.random(1000))
    kept = store.Store([cells, cells._replace(x=x + 0.25)])
    for found, expected in zip(kept, (x, x + 0.25), strict=True):
        np.testing.assert_array_equal(found.x, expected)
        np.testing.assert_array_equal(found.size, cells.size)
    assert kept.bytes_on_disk == (0 if memory else 1000 * (40 + 5 * 8 + 40 * 8 + 2 * 24) + 5 * 8)


def test_a_full_disk_is_named_with_the_way_out(schools, school_model, monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(store, "MEMORY_BYTES", 0)
    monkeypatch.setattr(store.tempfile, "TemporaryFile", Full)
    with pytest.raises(bayessae.InputError, match=r"No space left on device.*GB for each.*TMPDIR"):
        frequentist.fit(school_model).predict(schools[1])
