"""Shapefiles as offices hold them."""

import zipfile

import pytest
import shapefile

from bayessae import File, InputError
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
        ("iso8859-5", "28595"),
        ("koi8-r", "CP20866"),
        ("gb18030", "54936"),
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
    with pytest.raises(InputError, match="several layers: 'a_MAP', 'b_MAP'"):
        Boundaries(zipped(tmp_path, "a_", "b_"))
    assert Boundaries(File(tmp_path / "all.zip", sheet="b_MAP", encoding="cp1251")).names() == NAMES
    (tmp_path / "all.zip").write_text("no archive")
    with pytest.raises(InputError, match="Cannot unzip"):
        Boundaries(tmp_path / "all.zip")
    path.with_suffix(".dbf").unlink()
    with pytest.raises(InputError, match=r"lacks its \.dbf"):
        Boundaries(path)
    with pytest.raises(InputError, match="Cannot read the map"):
        Boundaries(tmp_path / "absent.shp")


def with_text(folder, field, names, cpg):
    """A map whose only field and whose six-byte values are these bytes."""
    for part in folder.iterdir():
        part.unlink()
    marks = [letter * 6 for letter in "YZ"]
    with shapefile.Writer(folder / "map") as writer:
        writer.field("X" * 10, size=6)
        for mark in marks:
            writer.poly([[[0, 0], [0, 1], [1, 1], [0, 0]]])
            writer.record(mark)
    content = (folder / "map.dbf").read_bytes().replace(b"X" * 10, field[:10].ljust(10, b"\0"))
    for mark, name in zip(marks, names, strict=True):
        content = content.replace(mark.encode(), name[:6].ljust(6))
    (folder / "map.dbf").write_bytes(content)
    (folder / "map.cpg").write_text(cpg)
    return Boundaries(folder / "map.shp")


def test_plain_text_needs_no_known_encoding(tmp_path):
    assert with_text(tmp_path, b"name", [b"A", b"B"], "System").names() == ["A", "B"]


@pytest.mark.parametrize(("encoding", "cpg"), [("utf-8", "UTF-8"), ("utf-8", ""), ("gbk", "936")])
def test_a_letter_that_its_field_cuts_in_two_is_left_out(tmp_path, encoding, cpg):
    names = ["a北京市".encode(encoding), b"B"]
    shapes = with_text(tmp_path, b"name", names, cpg)
    assert shapes.names() == ["a北京" if encoding == "gbk" else "a北", "B"]
    assert "cut in two" in shapes.match(["B"])[1][1]


def test_a_cut_field_name_is_not_a_western_last_letter(tmp_path):
    shapes = with_text(tmp_path, "districtsé".encode(), [b"A", b"B"], "UTF-8")
    assert "'districts'" in shapes.match(["A", "B"])[1][0]
    names = ["Bogotá".encode("cp1252"), b"Cali"]
    assert with_text(tmp_path, b"name", names, "").names() == ["Bogotá", "Cali"]
    with pytest.raises(InputError, match="not valid utf-8"):
        with_text(tmp_path, b"name", names, "UTF-8")
