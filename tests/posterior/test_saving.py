from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from support.designs import KINDS, example

import bayessae
from bayessae import InputError
from bayessae.errors import ranked

pytestmark = pytest.mark.pymc
SAVED = Path(__file__).parents[1] / "formats"


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_posterior_predicts_for_a_new_census(kind, tmp_path):
    data = example(kind, log=True)
    sample = data.sample.assign(secret="not used")
    if "kind" in sample:
        sample["kind"] = pd.Categorical(sample["kind"], ["q", "p"])
    engine = "pymc" if kind == "unstructured" else "exact"
    posterior = bayessae.fit(data.model(sample), engine=engine, draws=100, seed=1)
    posterior.save(tmp_path / "posterior.nc")
    loaded = bayessae.load(tmp_path / "posterior.nc")
    census = None if data.census is None else data.census.assign(x=data.census["x"] + 0.1)
    pd.testing.assert_frame_equal(loaded.predict(census).table, posterior.predict(census).table)
    assert loaded.trace.identical(posterior.trace) and repr(loaded) == repr(posterior)
    assert b"not used" not in (tmp_path / "posterior.nc").read_bytes()


def test_a_loaded_posteriors_warnings_weigh_as_much_as_before(tmp_path):
    survey, _ = bayessae.datasets.households()
    survey.loc[0, "members"] = 999
    model = bayessae.NestedError(
        "log(income) ~ rooms", survey, area="district", household_size="members"
    )
    posterior = bayessae.fit(model, engine="exact", draws=50, seed=1)
    posterior.save(tmp_path / "posterior.nc")
    before, after = (
        [(note, note.rank, note.topic) for note in ranked(one.notes)]
        for one in (posterior, bayessae.load(tmp_path / "posterior.nc"))
    )
    assert after == before and len({rank for _, rank, _ in before}) > 1


@pytest.mark.parametrize("name", ["posterior-1-pymc5.nc", "posterior-1-pymc6.nc"])
def test_files_of_format_1_open_here_and_in_arviz(name):
    import arviz

    posterior = bayessae.load(SAVED / name)
    assert posterior.engine == "pymc" and posterior.trace["sample_stats"]["diverging"].shape == (
        2,
        100,
    )
    table = posterior.predict(
        bayessae.Population.from_means(bayessae.datasets.iowa()[1], size="size")
    ).table
    assert table.set_index("area")["estimate"]["Hamilton"] == pytest.approx(124.5, abs=3)
    opened = arviz.from_netcdf(SAVED / name)
    np.testing.assert_array_equal(
        opened["posterior"]["var_area"], posterior.trace["posterior"]["var_area"]
    )
    assert "var_error" in arviz.summary(opened).index


def test_bad_files_and_failed_saves(tmp_path, monkeypatch):
    path = tmp_path / "posterior.nc"
    posterior = bayessae.fit(example("nested").model(), engine="exact", draws=100, seed=1)
    posterior.save(path)
    whole = path.read_bytes()

    def fail(target, content):
        target.write_text("half")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr("pathlib.Path.write_bytes", fail)
        posterior.save(path)
    assert path.read_bytes() == whole and list(tmp_path.iterdir()) == [path]

    with h5py.File(path, "r+") as file:
        file["bayessae/theta"][0, 0] = 99
    with pytest.raises(InputError, match="do not belong together"):
        bayessae.load(path)
    with h5py.File(path, "r+") as file:
        file["bayessae"].attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade"):
        bayessae.load(path)
    path.write_bytes(whole[:999])
    with pytest.raises(InputError, match="damaged"):
        bayessae.load(path)


@pytest.mark.parametrize("name", ["2-spatial-rates", "2-joint-areas", "3-context", "3-logistic"])
def test_released_files_give_their_numbers(name):
    expected = pd.read_csv(SAVED / f"posterior-{name}.csv")
    posterior = bayessae.load(SAVED / f"posterior-{name}.nc")
    census = bayessae.datasets.schools()[1] if name.startswith("3") else None
    table = posterior.predict(census).table
    assert (
        table[["indicator", "n"]].to_numpy().tolist()
        == expected[["indicator", "n"]].to_numpy().tolist()
    )
    # Two means of 200 draws differ by a tenth of a standard deviation.
    gap = (table["estimate"] - expected["estimate"]).abs()
    # An area that was sampled in full has no error, and the file has six digits of its value.
    allowed = (0.45 * expected["se"]).where(expected["se"] > 0, 1e-5 * expected["estimate"].abs())
    assert ((gap < allowed) | (gap == 0)).all()
