"""A map of nine squares in three rows, in each format, and its twenty pairs of neighbours."""

import itertools
import sqlite3
import struct
from contextlib import closing

import shapefile

from bayessae.data.neighbours import read_neighbours

NAMES = ["Alder", "Birch", "Cedar", "Dove", "Elm", "Fir", "Gorse", "Hazel", "Ivy"]
PLACES = [(at % 3, at // 3) for at in range(9)]
PAIRS = {
    (i, j)
    for i, j in itertools.combinations(range(9), 2)
    if max(abs(a - b) for a, b in zip(PLACES[i], PLACES[j], strict=True)) == 1
}


def square(x, y, side=1):
    """Clockwise, as a shapefile has its shores."""
    return [[x, y], [x, y + side], [x + side, y + side], [x + side, y], [x, y]]


def feature(ring, **properties):
    geometry = {"type": "Polygon", "coordinates": [ring]}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def collection(*more, side=1, **columns):
    """The nine squares with these properties, and `more` features."""
    columns = columns or {"name": NAMES}
    features = [
        feature(square(*place, side), **{key: values[at] for key, values in columns.items()})
        for at, place in enumerate(PLACES)
    ]
    return {"type": "FeatureCollection", "features": [*features, *more]}


def pairs_of(source, areas=NAMES, notes=None, **options):
    adjacent = read_neighbours(source, list(areas), [] if notes is None else notes, **options)
    return {(i, j) for i, j in zip(*adjacent.nonzero(), strict=True) if i < j}


def write_shapefile(stem, shapes=None, names=NAMES, method="poly", **options):
    """Each shape is a list of rings, or None."""
    with shapefile.Writer(str(stem), **options) as writer:
        writer.field("name")
        for rings, name in zip(shapes or [[square(*at)] for at in PLACES], names, strict=False):
            if rings is None:
                writer.null()
            else:
                getattr(writer, method)(rings)
            writer.record(name)
    return stem.with_suffix(".shp")


def wkb_polygon(rings, order="<", heights=False):
    content = struct.pack(f"{order}BII", order == "<", 3 + 1000 * heights, len(rings))
    for ring in rings:
        numbers = [number for point in ring for number in [*point, *[7] * heights]]
        content += struct.pack(f"{order}I{len(numbers)}d", len(ring), *numbers)
    return content


def write_geopackage(path, geometries, layers=(("districts", "MULTIPOLYGON"),), key="fid"):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(
            "CREATE TABLE gpkg_geometry_columns (table_name, column_name, geometry_type_name)"
        )
        header = b"GP\0\3" + struct.pack("<i4d", 0, 0, 3, 0, 3)
        rows = [(header + one, name) for one, name in zip(geometries, NAMES, strict=True)]
        for layer, kind in layers:
            database.execute(
                "INSERT INTO gpkg_geometry_columns VALUES (?, 'geom', ?)", (layer, kind)
            )
            database.execute(f"CREATE TABLE {layer} ({key} INTEGER PRIMARY KEY, geom, name)")
            database.executemany(f"INSERT INTO {layer} (geom, name) VALUES (?, ?)", rows)
    return path
