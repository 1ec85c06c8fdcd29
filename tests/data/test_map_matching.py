"""Shapes go to the right areas, or the match is refused."""

import json

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.command import run
from support.maps import NAMES, PAIRS, collection, feature, pairs_of, square

import bayessae
import comparisons
import frequentist
from bayessae import EstimationWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")
COUNT = list(range(1, 10))
SHUFFLED = [4, 2, 9, 1, 3, 8, 5, 7, 6]
PCODES = [f"XY{code:03}" for code in SHUFFLED]


@pytest.mark.parametrize(
    "columns",
    [
        {"OBJECTID": COUNT},
        {"OBJECTID_1": SHUFFLED, "name": NAMES},
        {"FID": range(9), "name": NAMES},
        {"serial": COUNT, "name": NAMES},
        {"serial": [str(one) for one in COUNT], "name": NAMES},
        {"serial": [float(one) for one in range(9)], "name": NAMES},
        {"code": COUNT, "ADM1_PCODE": PCODES},
    ],
    ids=str,
)
def test_a_row_number_is_a_key_only_on_the_users_word(columns):
    key = next(iter(columns))
    with pytest.raises(InputError, match=f"looks like a row number.*map_key='{key}'"):
        pairs_of(collection(**columns), COUNT, area_column="district")
    assert pairs_of(collection(**columns), columns[key], key=key) == PAIRS


def test_features_own_numbers_are_neither_a_key_nor_a_rival():
    def numbered(source, ids):
        return [one | {"id": at} for one, at in zip(source["features"], ids, strict=True)]

    with pytest.raises(InputError, match="looks like a row number"):
        pairs_of(numbered(collection(), range(9)), COUNT, area_column="id")
    assert pairs_of(numbered(collection(zone=SHUFFLED), range(9)), SHUFFLED) == PAIRS
    assert pairs_of(numbered(collection(), SHUFFLED), SHUFFLED) == PAIRS


@pytest.mark.parametrize(
    ("column", "columns"),
    [
        ("district", {"DISTRICT": COUNT, "pcode": PCODES}),
        ("district", {"OBJECTID": COUNT, "DIST_ID": COUNT, "name": NAMES}),
        ("district", {"rank": SHUFFLED, "district": COUNT}),
        ("municipality", {"MUNICIPALI": COUNT, "name": NAMES}),
        ("OBJECTID", {"OBJECTID": COUNT, "name": NAMES}),
        ("area", {"FID": COUNT, "code": COUNT, "name": NAMES}),
        ("area", {"zone": [f"{one:02}" for one in COUNT], "name": NAMES}),
    ],
    ids=str,
)
def test_real_codes_may_run_in_order(column, columns):
    data = pd.DataFrame({column: COUNT, "y": SHUFFLED, "v": 1.0})
    model = bayessae.SpatialFayHerriot(
        "y ~ 1", data, area=column, variance="v", neighbours=collection(**columns)
    )
    assert {(a - 1, b - 1) for a, b in model.arguments["neighbours"]} == PAIRS


@pytest.mark.filterwarnings("ignore")
def test_reports_and_diagnostics_know_the_column_of_areas(tmp_path):
    data, path = tmp_path / "data.csv", tmp_path / "map.geojson"
    pd.DataFrame({"district": COUNT, "y": SHUFFLED, "v": 1.0}).to_csv(data, index=False)
    path.write_text(json.dumps(collection(district=COUNT, name=NAMES)))
    model = bayessae.FayHerriot("y ~ 1", data, area="district", variance="v")
    frequentist.fit(model).diagnostics(neighbours=path)
    comparison = comparisons.compare(model, methods=("direct", "frequentist"))
    comparison.to_html(tmp_path / "report.html", map=path)
    options = ["--area", "district", "--variance", "v", "--method", "frequentist", "--map", path]
    assert run("estimate", data, "--formula", "y ~ 1", *options, "--out", tmp_path / "out") == 0


def test_a_maps_only_label_is_used_with_a_warning():
    with pytest.warns(EstimationWarning, match="looks like a row number"):
        assert pairs_of(collection(zone=COUNT), COUNT) == PAIRS


@pytest.mark.parametrize("parent", ["province", "ADM1_EN", "STATE_NAME"])
@pytest.mark.parametrize("key", [None, "district"])
def test_the_map_of_another_province_is_refused(parent, key):
    areas = [f"North / {name}" for name in NAMES]

    def read(province):
        return pairs_of(collection(district=NAMES, **{parent: [province] * 9}), areas, key=key)

    with pytest.raises(InputError, match=f"'{parent}' is 'South' and not 'North'"):
        read("South")
    assert read("NORTH") == read(7) == read("XY07") == PAIRS


def test_the_datas_columns_say_which_property_is_the_province():
    areas, source = (
        [f"1 / {n}" for n in NAMES],
        collection(name=NAMES, state=[5] * 9, wilaya=[2] * 9),
    )
    with pytest.raises(InputError, match="'wilaya' is 2 and not '1'"):
        pairs_of(source, areas, area_column="wilaya / name")
    assert pairs_of(source, areas, area_column="county / name") == PAIRS


@pytest.mark.parametrize("place", [(3, 2), (40, 40), (2, -1)])
@pytest.mark.parametrize(
    ("key", "values", "twins"), [("state", ["North"] * 9, "South"), ("code", SHUFFLED, 99)]
)
def test_another_place_with_an_areas_name_is_refused(place, key, values, twins):
    twin = feature(square(*place), name="Alder", **{key: twins})
    with pytest.raises(InputError, match=f"'Alder', but they lie apart and differ in '{key}'"):
        pairs_of(collection(twin, name=NAMES, **{key: values}))


def test_with_names_alone_distance_decides():
    with pytest.raises(InputError, match="'Alder', but they lie far apart"):
        pairs_of(collection(feature(square(3, 2), name="Alder")))
    with pytest.warns(EstimationWarning, match="'Alder' and are taken as one area, though they"):
        assert pairs_of(collection(feature(square(40, 40), name="Alder"))) == PAIRS


def test_twins_that_touch_draw_a_warning():
    twin = feature(square(-1, -1), name="Alder", state="South")
    with pytest.warns(EstimationWarning, match="though they differ in 'state'"):
        pairs_of(collection(twin, name=NAMES, state=["North"] * 9))


def test_an_area_may_have_several_features():
    chain = [feature(square(-x, 0, 0.5), name="Alder", kind="isle") for x in (1, 2, 3, 4)]
    assert pairs_of(collection(*chain, name=NAMES, kind=["main"] * 9), notes=(notes := [])) == PAIRS
    assert any("taken together for 1 area: Alder" in note for note in notes)
    exclave = feature(square(3, 2), name="Alder", code=PCODES[0], kind="exclave")
    found = pairs_of(collection(exclave, name=NAMES, code=PCODES, kind=["main"] * 9))
    assert found == PAIRS | {(0, 5), (0, 8)}
    communes = collection(name=NAMES, district=["South"] * 3 + ["Mid"] * 3 + ["North"] * 3)
    assert pairs_of(communes, ["South", "Mid", "North"]) == {(0, 1), (1, 2)}


def test_hairline_gaps_are_named():
    source = collection()
    source["features"][0] = feature(square(-1e-3, -1e-3), name="Alder")
    with pytest.warns(EstimationWarning, match="hairline gaps keep 3 pairs.* islands: Alder"):
        pairs_of(source)
    source["features"][0] = feature(square(-1e-3, 0), name="Alder")
    with pytest.warns(EstimationWarning, match=r"keep 1 pair .*: Alder and Birch\. If"):
        pairs_of(source)
    data = pd.DataFrame({"area": NAMES, "y": SHUFFLED, "v": 1.0})
    with pytest.warns(EstimationWarning), pytest.raises(InputError, match="hairline gaps keep 20"):
        bayessae.SpatialFayHerriot(
            "y ~ 1", data, area="area", variance="v", neighbours=collection(side=0.999)
        )


def test_a_strait_or_a_thin_area_between_is_no_gap():
    island = feature(square(3.05, 0), name="Isle")
    assert pairs_of(collection(island), [*NAMES, "Isle"]) == PAIRS
    strip = feature([[3, 0], [3, 1], [3.001, 1], [3.001, 0], [3, 0]], name="Strip")
    beyond = feature(square(3.001, 0), name="Beyond")
    assert (2, 10) not in pairs_of(collection(strip, beyond), [*NAMES, "Strip", "Beyond"])


@settings(max_examples=20)
@given(st.permutations(range(10)))
def test_the_order_of_features_changes_nothing(order):
    isle = feature(square(-1, 0, 0.5), name="Alder", code=PCODES[0])
    features = collection(isle, name=NAMES, code=PCODES)["features"]
    assert pairs_of([features[at] for at in order]) == PAIRS
