"""Shapefiles as offices hold them."""

import zipfile

import pytest
import shapefile

from bayessae import InputError
from bayessae.data.boundaries import Boundaries

NAMES = ["Нарын", "Талас"]


def write(folder, encoding="utf-8", cpg=None):
    with shapefile.Writer(folder / "map", encoding=encoding) as writer:
        writer.field("NAME")
        for i, name in enumerate(NAMES):
            writer.poly([[[i, 0], [i, 1], [i + 1, 1], [i + 1, 0], [i, 0]]])
            writer.record(name)
    (folder / "map.cpg").unlink(missing_ok=True)
    if cpg is not None:
        (folder / "map.cpg").write_text(cpg)
    return folder / "map.shp"


def zipped(folder, *prefixes):
    with zipfile.ZipFile(folder / "all.zip", "w") as archive:
        for prefix in prefixes:
            for part in folder.glob("map.*"):
                archive.write(part, prefix + part.name.upper())
    return folder / "all.zip"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("encoding", "cpg"),
    [
        ("utf-8", None),
        ("utf-8", ""),
        ("utf-8", "UTF-8\n"),
        ("utf-8", "65001"),
        ("cp1251", "ANSI 1251"),
        ("cp1251", "windows-1251"),
        ("iso8859-5", "88595"),
    ],
)
def test_the_declared_encoding_is_used_loose_or_zipped(tmp_path, encoding, cpg):
    assert Boundaries(write(tmp_path, encoding, cpg)).names() == NAMES
    assert Boundaries(zipped(tmp_path, "gis/", "__MACOSX/gis/._")).names() == NAMES
    assert Boundaries(zipped(tmp_path, "", "._")).names() == NAMES


def test_a_fault_is_named(tmp_path):
    path = write(tmp_path, "cp1251", "UTF-8")
    with pytest.raises(InputError, match="name its encoding"):
        Boundaries(path)
    with pytest.raises(InputError, match=r"one shapefile, .* and has a_MAP\.SHP, b_MAP\.SHP"):
        Boundaries(zipped(tmp_path, "a_", "b_"))
    (tmp_path / "all.zip").write_text("no archive")
    with pytest.raises(InputError, match="Cannot unzip"):
        Boundaries(tmp_path / "all.zip")
    path.with_suffix(".dbf").unlink()
    with pytest.raises(InputError, match=r"lacks its \.dbf"):
        Boundaries(path)
    with pytest.raises(InputError, match="Cannot read the map"):
        Boundaries(tmp_path / "absent.shp")
