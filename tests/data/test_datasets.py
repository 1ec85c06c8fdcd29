from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayessae import datasets

REFERENCE = Path(__file__).parents[3] / "shared" / "reference" / "data"


def test_school_census():
    _, census = datasets.schools()
    assert census.shape == (6157, 9)
    assert not census.isna().any().any()
    assert census["county"].nunique() == 57
    assert census["enroll"].sum() == 3_811_472
    assert census.loc[0, "school"] == "01611190130229"
    sizes = census.groupby(["county", "district"])["district_size"]
    assert (sizes.max() == sizes.size()).all()


@pytest.mark.parametrize("seed", [0, 1])
def test_school_sample_follows_its_design(seed):
    sample, census = datasets.schools(seed)
    assert sample["county"].nunique() == 52
    assert len(sample.merge(census)) == len(sample) == sample["school"].nunique()
    districts = census.groupby("county")["district"].nunique()
    drawn = sample.groupby("county")["district"].nunique()
    assert (drawn == districts[drawn.index].clip(upper=4)).all()
    for (county, _), rows in sample.groupby(["county", "district"]):
        size = rows["district_size"].iloc[0]
        assert len(rows) == min(size, 4)
        assert rows["weight"].sum() == pytest.approx(size * districts[county] / drawn[county])


def test_the_seed_fixes_the_sample():
    assert datasets.schools()[0].equals(datasets.schools(0)[0])
    assert not datasets.schools()[0].equals(datasets.schools(1)[0])


def test_iowa_and_milk():
    segments, counties = datasets.iowa()
    assert list(segments) == ["county", "corn", "soybeans", "corn_pixels", "soybean_pixels"]
    assert list(counties) == ["county", "size", "corn_pixels", "soybean_pixels"]
    assert (len(segments), counties["size"].sum()) == (37, 6809)
    assert set(segments["county"]) == set(counties["county"])
    milk = datasets.milk()
    assert list(milk) == ["area", "major_area", "n", "expenditure", "se", "variance"]
    assert milk.iloc[0].tolist() == pytest.approx([1, 1, 191, 1.099, 0.163, 0.026569])


@pytest.mark.skipif(not REFERENCE.exists(), reason="needs the reference data")
def test_the_tables_agree_with_those_of_r():
    segments, counties = datasets.iowa()
    for ours, name, columns in [
        (
            segments.iloc[:, 1:],
            "iowa_segments",
            ["CornHec", "SoyBeansHec", "CornPix", "SoyBeansPix"],
        ),
        (counties.iloc[:, 1:], "iowa_counties", ["N", "CornPix", "SoyBeansPix"]),
        (datasets.milk(), "milk", ["SmallArea", "MajorArea", "ni", "yi", "SD", "var"]),
    ]:
        np.testing.assert_allclose(ours, pd.read_csv(REFERENCE / f"{name}.csv")[columns])
