"""GeoPackages as offices hold them: with many layers, edited, and on shared drives."""

import sqlite3
import struct
import zipfile
from contextlib import closing
from pathlib import PureWindowsPath

import pytest
from support.maps import NAMES, PAIRS, PLACES, pairs_of, square, wkb_polygon, write_geopackage

from bayessae import File, InputError
from bayessae.data.boundaries import geopackage

pytestmark = pytest.mark.filterwarnings("error")
SHAPES = [wkb_polygon([square(*at)]) for at in PLACES]


def edited(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)
    return path


@pytest.fixture
def path(tmp_path):
    return write_geopackage(tmp_path / "map.gpkg", SHAPES)


@pytest.mark.parametrize("key", ["fid", "id", "PK_UID"])
def test_a_primary_key_is_a_row_number_under_any_name(tmp_path, key):
    path = write_geopackage(tmp_path / "map.gpkg", SHAPES, key=key)
    edited(path, f"UPDATE districts SET {key} = 10 WHERE {key} = 9")
    with pytest.raises(InputError, match=f"'{key}' of map.gpkg, which looks like a row number"):
        pairs_of(path, range(1, 10))
    assert pairs_of(path, [*range(1, 9), 10], key=key) == PAIRS


@pytest.mark.parametrize(("key", "first"), [("id", 101), ("code", 1), ("district", 1)])
def test_a_primary_key_may_hold_the_codes(tmp_path, key, first):
    path = write_geopackage(tmp_path / "map.gpkg", SHAPES, key=key)
    edited(path, f"UPDATE districts SET {key} = {key} + {first - 1}")
    assert pairs_of(path, range(first, first + 9), area_column="district") == PAIRS


def test_a_layer_is_chosen_by_name_by_number_or_by_a_key_that_only_it_has(tmp_path):
    layers = [("provinces", "POLYGON"), ("districts", "POLYGON")]
    path = write_geopackage(tmp_path / "map.gpkg", SHAPES, layers)
    edited(path, "DELETE FROM provinces WHERE fid > 2; ALTER TABLE provinces RENAME name TO region")
    with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
        archive.write(path, path.name)
    for source in (path, tmp_path / "map.zip"):
        assert pairs_of(File(source, sheet="districts"), notes=(notes := [])) == PAIRS
        assert "Read the layer 'districts' of map.gpkg." in notes
        assert pairs_of(File(source, sheet=2)) == pairs_of(source, key="name") == PAIRS
    for key in (None, "fid"):
        with pytest.raises(InputError, match=r"several layers.*File\(path, sheet="):
            pairs_of(path, key=key)
    with pytest.raises(InputError, match="Did you mean 'districts'"):
        pairs_of(File(path, sheet="district"))


def test_straight_pieces_of_a_compound_curve_are_an_outline(tmp_path):
    ring = square(0, 0)
    lines = (struct.pack("<BI", 1, 2) + wkb_polygon([part])[9:] for part in (ring[:3], ring[2:]))
    curve = struct.pack("<BII", 1, 9, 2) + b"".join(lines)
    shape = struct.pack("<BII", 1, 7, 2) + curve + struct.pack("<BII", 1, 10, 1) + curve
    assert pairs_of(write_geopackage(tmp_path / "map.gpkg", [shape, *SHAPES[1:]])) == PAIRS


@pytest.mark.parametrize(
    "script",
    [
        "PRAGMA journal_mode = wal",
        "INSERT INTO gpkg_geometry_columns VALUES ('dropped', 'geom', 'POLYGON')",
        "ALTER TABLE districts ADD remark; UPDATE districts SET remark = CAST(x'e9' AS TEXT)",
    ],
)
def test_a_sound_file_is_read_and_nothing_is_written_beside_it(path, script):
    assert pairs_of(edited(path, script)) == PAIRS
    assert list(path.parent.iterdir()) == [path]


def test_a_file_that_an_editor_has_locked_is_read_with_its_saved_edits(path):
    with closing(sqlite3.connect(path)) as editor:
        editor.executescript(
            "PRAGMA locking_mode = exclusive; PRAGMA journal_mode = wal;"
            "UPDATE districts SET name = 'Oak' WHERE fid = 1"
        )
        assert pairs_of(path, ["Oak", *NAMES[1:]]) == PAIRS


def test_sqlite_takes_the_address_of_a_windows_share(path):
    # Here, //tmp/folder is a local path.
    address = geopackage._uri(PureWindowsPath(f"/{path}"))
    with closing(sqlite3.connect(address, uri=True)) as database:
        assert database.execute("SELECT count(*) FROM districts").fetchone() == (9,)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("DROP TABLE gpkg_geometry_columns", "no GeoPackage layer of polygons"),
        ("UPDATE gpkg_geometry_columns SET geometry_type_name = NULL", "is damaged"),
    ],
)
def test_a_refusal_names_its_cause(path, script, cause):
    with pytest.raises(InputError, match=cause):
        pairs_of(edited(path, script))
