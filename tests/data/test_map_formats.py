"""Maps are read from every usual source, and a refusal names the real cause."""

import json
import struct
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support.maps import (
    NAMES,
    PAIRS,
    PLACES,
    collection,
    feature,
    pairs_of,
    square,
    wkb_polygon,
    write_geopackage,
    write_shapefile,
)

import bayessae
import comparisons
import frequentist
from bayessae import EstimationWarning, InputError
from bayessae.data.boundaries import Boundaries

pytestmark = pytest.mark.filterwarnings("error")
SQUARES = [[square(*at)] for at in PLACES]


class GeoFrame(pd.DataFrame):
    """As GeoPandas does, it gives its index as the features' ids."""

    @property
    def __geo_interface__(self):
        records = self.drop(columns="place").to_dict("records")
        rows = zip(self.index, self["place"], records, strict=True)
        return {"features": [feature(square(*at), **row) | {"id": str(i)} for i, at, row in rows]}


def change(path, at, content):
    whole = bytearray(path.read_bytes())
    whole[at : at + len(content)] = content
    path.write_bytes(whole)


@pytest.mark.parametrize("row", [0, 4, 9])
@pytest.mark.parametrize("indexed", [True, False])
def test_a_deleted_record_takes_its_own_shape_with_it(tmp_path, row, indexed):
    shapes, names = list(SQUARES), list(NAMES)
    shapes.insert(row, [square(3, 0)])
    names.insert(row, "Alder")
    path = write_shapefile(tmp_path / "map", shapes, names)
    start, length = struct.unpack_from("<HH", path.with_suffix(".dbf").read_bytes(), 8)
    change(path.with_suffix(".dbf"), start + row * length, b"*")
    if not indexed:
        path.with_suffix(".shx").unlink()
    assert pairs_of(path, notes=(notes := [])) == PAIRS
    assert "Left out 1 shape that map.shp marks as deleted." in notes


def test_a_shape_that_an_edit_moved_is_found_by_the_index(tmp_path):
    path = write_shapefile(tmp_path / "map", [[square(50, 50)], *SQUARES[1:]])
    moved = write_shapefile(tmp_path / "one", SQUARES[:1]).read_bytes()[100:]
    end = path.stat().st_size
    change(path, end, moved)
    change(path, 24, struct.pack(">i", (end + len(moved)) // 2))
    change(path.with_suffix(".shx"), 100, struct.pack(">i", end // 2))
    assert pairs_of(path) == PAIRS


@pytest.mark.parametrize(("shapes", "records"), [(9, 8), (8, 9)])
def test_shapes_and_records_must_be_as_many(tmp_path, shapes, records):
    path = write_shapefile(tmp_path / "map", names=NAMES[:shapes])
    write_shapefile(tmp_path / "other", names=NAMES[:records])
    (tmp_path / "other.dbf").replace(tmp_path / "map.dbf")
    with pytest.raises(InputError, match=f"{shapes} shapes, but its .dbf file has {records} rec"):
        Boundaries(path)


@pytest.mark.parametrize(("suffix", "cause"), [(".dbf", r"\.dbf file of"), (".shp", "shapes in")])
def test_a_file_that_was_cut_short_is_named(tmp_path, suffix, cause):
    part = write_shapefile(tmp_path / "map").with_suffix(suffix)
    part.write_bytes(part.read_bytes()[:-70])
    with pytest.raises(InputError, match=f"{cause}.*cut short"):
        Boundaries(tmp_path / "map.shp")


@pytest.mark.parametrize(
    ("encoding", "byte", "name"),
    [("cp1250", 200, "Łęka"), ("cp866", 101, "Ош"), ("utf-8", 200, "Łęka"), ("cp1252", 87, "León")],
)
def test_the_language_byte_gives_the_code_page(tmp_path, encoding, byte, name):
    path = write_shapefile(tmp_path / "map", names=[name], encoding=encoding)
    path.with_suffix(".cpg").unlink(missing_ok=True)
    change(path.with_suffix(".dbf"), 29, bytes([byte]))
    assert Boundaries(path).names() == [name]
    path.with_suffix(".cpg").write_text("System")
    with pytest.raises(InputError, match="gives its encoding as 'System'"):
        Boundaries(path)


@pytest.mark.parametrize("method", ["polyz", "polym"])
def test_heights_and_capitals_change_nothing(tmp_path, method):
    write_shapefile(tmp_path / "map", [[[[*p, 5] for p in s[0]]] for s in SQUARES], method=method)
    (tmp_path / "map.dbf").rename(tmp_path / "MAP.Dbf")
    assert pairs_of((tmp_path / "map.shp").rename(tmp_path / "Map.SHP")) == PAIRS


@pytest.mark.parametrize("form", ["shapefile", "geojson", "geopackage"])
@pytest.mark.parametrize("points", [1, 2, 4])
def test_a_collapsed_islet_is_no_obstacle(tmp_path, form, points):
    islet, source = [[0.5, 0.5]] * points, collection()
    source["features"][0]["geometry"] = {
        "type": "MultiPolygon",
        "coordinates": [[square(0, 0), islet], [islet], []],
    }
    if form == "shapefile":
        source = write_shapefile(tmp_path / "map", [[square(0, 0), islet], *SQUARES[1:]])
    if form == "geopackage":
        first = struct.pack("<BII", 1, 6, 2) + wkb_polygon(SQUARES[0]) + wkb_polygon([islet])
        source = write_geopackage(tmp_path / "map.gpkg", [first, *map(wkb_polygon, SQUARES[1:])])
    assert pairs_of(source, notes=(notes := [])) == PAIRS
    assert any("fewer than three points" in note for note in notes) == (points < 3)


def test_rings_are_sorted_into_shores_and_holes(tmp_path):
    lake, backwards = square(1, 1, 8)[::-1], square(20, 0)[::-1]
    rings = [lake, square(3, 3, 4), square(4, 4)[::-1], square(0, 0, 10), backwards]
    (shape,) = Boundaries(write_shapefile(tmp_path / "map", [rings])).shapes
    assert shape.is_valid and shape.area == 100 - 64 + 16 - 1 + 1


def test_an_area_with_a_null_shape_is_named(tmp_path):
    with pytest.warns(EstimationWarning, match="no shape for 1 area: Alder"):
        found = pairs_of(write_shapefile(tmp_path / "map", [None, *SQUARES[1:]]))
    assert found == {pair for pair in PAIRS if 0 not in pair}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_untidy_geojson_is_read_loose_or_zipped(tmp_path, encoding):
    names = ["León", *NAMES[1:]]
    features = (source := collection(name=names))["features"]
    parts = [{"type": "Point", "coordinates": [9, 9]}, features[0]["geometry"]]
    features[0]["geometry"] = {"type": "GeometryCollection", "geometries": parts}
    features[1]["geometry"]["coordinates"][0][1].append(300)
    features[2]["geometry"]["coordinates"][0].pop()
    features[4]["geometry"]["coordinates"] = [[[1, 1], [2, 2], [2, 1], [1, 2], [1, 1]]]  # Crossed.
    path = tmp_path / "map.GEOJSON"
    path.write_text(json.dumps(source, ensure_ascii=False), encoding)
    with zipfile.ZipFile(tmp_path / "map.ZIP", "w") as archive:
        archive.write(path, "gis/map.geojson")
    assert pairs_of(path, names) == pairs_of(tmp_path / "map.ZIP", names) == PAIRS


def test_a_geopackage_is_read_in_either_byte_order(tmp_path):
    shapes = [wkb_polygon(one, "<>"[at % 2], at % 3 == 0) for at, one in enumerate(SQUARES)]
    ring = wkb_polygon(SQUARES[0])[9:]
    shapes[0] = struct.pack("<BIIBIIBI", 1, 12, 1, 1, 10, 1, 1, 2) + ring
    layers = [("districts", "GEOMETRY"), ("towns", "POINT"), ("lakes", "POLYGON")]
    assert pairs_of(write_geopackage(tmp_path / "a #1.gpkg", shapes, layers[:2])) == PAIRS
    with pytest.raises(InputError, match="several layers: 'districts', 'lakes'"):
        Boundaries(write_geopackage(tmp_path / "b.gpkg", shapes, layers))
    shapes[0] = struct.pack("<BIIBI", 1, 10, 1, 1, 8) + ring
    with pytest.raises(InputError, match="curved outlines"):
        Boundaries(write_geopackage(tmp_path / "c.gpkg", shapes))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("map.json", '{"type": "Topology"}', "is TopoJSON"),
        ("map.json", '{"features": [{"attributes": {}}]}', "is Esri JSON"),
        ("map.json", json.dumps(collection())[:-9], "cut short"),
        ("map.json", json.dumps(collection(feature([[0, np.nan]] * 4))), "Shape 10 .* finite"),
        ("map.json", '{"features": [{"geometry": {"type": "Point"}}]}', "no polygons"),
        ("map.json", json.dumps(collection(feature([[0, 10**400]] * 4))), "Shape 10 .* finite"),
        ("map.kml", "<kml/>", "holds XML"),
        ("map.dbf", "", "Give the .shp file"),
    ],
    ids=lambda value: value[:12],
)
def test_a_refusal_names_its_cause(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        pairs_of(tmp_path / name)


def test_a_frames_index_is_a_key_only_if_it_is_more_than_row_numbers():
    codes = [4, 2, 9, 1, 3, 8, 5, 7, 6]
    frame = pd.DataFrame({"code": codes, "name": NAMES, "place": PLACES})
    assert pairs_of(GeoFrame(frame.sort_values("code")), codes) == PAIRS
    assert pairs_of(GeoFrame(frame.set_index("code")), codes, key="code") == PAIRS
    with pytest.raises(InputError, match="is one of the estimates' areas"):
        pairs_of(GeoFrame(frame.sort_values("code").drop(columns="code")), codes)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "source",
    [
        collection(),
        collection()["features"],
        SimpleNamespace(__geo_interface__=collection()),
        GeoFrame({"name": NAMES, "place": PLACES}),
    ],
    ids=lambda source: type(source).__name__,
)
def test_shapes_in_memory_serve_wherever_a_file_does(source, tmp_path):
    data = pd.DataFrame({"area": NAMES, "y": np.random.default_rng(0).normal(size=9), "v": 0.1})
    options = {"area": "area", "variance": "v"}
    spatial = bayessae.SpatialFayHerriot("y ~ 1", data, neighbours=source, **options)
    assert len(spatial.arguments["neighbours"]) == len(PAIRS)
    plain = bayessae.FayHerriot("y ~ 1", data, **options)
    assert "Moran's I" in set(frequentist.fit(plain).diagnostics(neighbours=source).table["check"])
    comparison = comparisons.compare(plain, methods=("direct", "frequentist"))
    comparison.to_html(tmp_path / "report.html", map=source)
    assert "by their property" in (tmp_path / "report.html").read_text()
    with pytest.raises(InputError, match=r"plain DataFrame.*no shapes"):
        comparison.to_html(tmp_path / "report.html", map=data)


def test_a_damaged_archive_or_geometry_is_refused(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "map.zip", "w") as archive:
        archive.writestr("map.geojson", json.dumps(collection()))
    path.write_bytes(path.read_bytes().replace(b"PK\1\2", b"PK\0\0"))
    with pytest.raises(InputError, match="Cannot unzip"):
        pairs_of(path)
    with pytest.raises(InputError, match="a geometry and its properties are expected"):
        pairs_of([{"geometry": np.array(square(0, 0))}])
