"""Results survive odd labels, a full disk and a signal to stop."""

import errno
import io
import os
import signal
import stat
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path
from unittest.mock import Mock
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import typer
from support.command import run
from support.maps import NAMES, PLACES, collection, square, wkb_polygon, write_geopackage

import bayessae
import comparisons
import frequentist
from bayessae import EstimationWarning
from bayessae.runtime import helper
from comparisons import cli
from comparisons.cli import outputs
from comparisons.report.spreadsheet import write_workbook
from comparisons.study import workers

AREAS = ["areas.csv", "--formula", "y ~ 1", "--area", "area", "--variance", "v", "--seed", 1]
ESTIMATE = ["estimate", *AREAS, "--method", "frequentist"]


def areas(names=NAMES):
    return pd.DataFrame({"area": names, "y": np.random.default_rng(0).normal(size=9), "v": 0.1})


def model(names=NAMES):
    return bayessae.FayHerriot("y ~ 1", areas(names), area="area", variance="v")


def full_disk(*arguments, **keywords):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def contents(folder="results"):
    return {path.name: path.is_file() and path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture(autouse=True)
def earlier(tmp_path, monkeypatch):
    """The results of an earlier run."""
    monkeypatch.chdir(tmp_path)
    areas().to_csv("areas.csv", index=False)
    Path("results").mkdir()
    for name in ("estimates.csv", "estimates.xlsx", "posterior.nc", "run.json"):
        Path("results", name).write_text("earlier")
    return contents()


@pytest.fixture
def no_report(monkeypatch):
    """Its plots take most of a run's time."""
    monkeypatch.setattr(outputs, "write_estimates_page", Mock())


def test_no_command_drops_a_repeated_value(capsys):
    for name, command in typer.main.get_command(cli.app).commands.items():
        flags = [flag for flag in command.params if flag.opts[0].startswith("--")]
        single = [flag.opts[0] for flag in flags if not (flag.multiple or flag.is_flag)]
        sample = ["areas.csv"] * (name not in ("demo", "example"))
        for flag in single[:: max(len(single) // 3, 1)]:
            assert run(name, *sample, flag, 1, f"{flag}=2") == 2
            assert f"{flag} takes one value, and is given 2 times" in capsys.readouterr().err


def test_the_command_names_the_flag_for_a_layer(capsys, no_report, monkeypatch):
    monkeypatch.setattr(outputs, "write_maps", Mock())
    shapes = [wkb_polygon([square(*at)]) for at in PLACES]
    write_geopackage("map.gpkg", shapes, [("old", "POLYGON"), ("new", "POLYGON")])
    given = [*ESTIMATE]
    for flag in ("--neighbours", "--map"):
        assert run(*given, flag, "map.gpkg") == 2
        assert f"as in {flag}-sheet 'old'" in capsys.readouterr().err
        assert run(*given, f"{flag}-sheet", "new") == 2
        assert f"cannot be used without {flag}" in capsys.readouterr().err
        given += [flag, "map.gpkg", f"{flag}-sheet", "new"]
    assert run(*given) == 0
    study = ["coverage", *AREAS, "--neighbours", "map.gpkg", "--neighbours-sheet", "new"]
    assert run(*study, "--map-key", "absent") == 2
    assert "no property 'absent'" in capsys.readouterr().err


def test_no_flag_of_the_survey_is_advised_for_another_file(capsys):
    Path("pairs.csv").write_text("a,b\nx,y\nx,y,z\nx,z\ny,z\n")
    assert run(*ESTIMATE, "--neighbours", "pairs.csv") == 2
    assert "no flag for this file's delimiter" in capsys.readouterr().err


def test_letters_without_a_font_draw_one_warning():
    names = ["A\u0378", *NAMES[1:]]  # Unicode has no such letter, and so no font has.
    result = frequentist.fit(model(names)).predict()
    for figure in (result.plot_map(collection(name=names)), result.plot()):
        with pytest.warns(EstimationWarning, match=r"letters of 'A\\u0378'.*boxes") as said:
            figure.savefig(io.BytesIO(), dpi=20)
        assert len(said) == 1
    figure = frequentist.fit(model()).predict().plot_map(collection(), title="Нарын")
    with warnings.catch_warnings(action="error"):
        figure.savefig(io.BytesIO(), dpi=20)


def test_control_characters_break_no_file():
    names, title = ["New\x0bTown", "A\x01", "B\uffff", *NAMES[3:]], "One\x1b \udce9"
    shapes = collection(name=names)
    comparison = comparisons.compare(model(names), methods=("frequentist",), seed=1)
    for figure in (comparison.plot_map(shapes, title=title), comparison.plot()):
        figure.savefig("figure.svg")
        ElementTree.parse("figure.svg")
    comparison.to_html("report.html", map=shapes, title=title)
    page = Path("report.html").read_text("utf-8")
    assert "New Town" in page and not set(page) & set("\x0b\x01\x1b\uffff")
    comparison.to_excel("book.xlsx", unit="\x1b")
    write_workbook("title.xlsx", {"About": pd.DataFrame({"a": [title]}, dtype=object)}, "About")
    for path in ("book.xlsx", "title.xlsx"):
        with zipfile.ZipFile(path) as book:
            ElementTree.fromstring(book.read("xl/sharedStrings.xml"))


@pytest.mark.parametrize(
    "writer",
    [
        "pandas.DataFrame.to_csv",
        "xlsxwriter.packager.Packager._write_styles_file",
        "pathlib.Path.write_bytes",
        "pathlib.Path.write_text",
        "comparisons.side_by_side.compare",
    ],
)
def test_a_full_disk_is_an_error_and_loses_nothing(writer, earlier, no_report, monkeypatch, capsys):
    Path("temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", "temporary")
    monkeypatch.setattr(writer, full_disk)
    assert run(*ESTIMATE) == 2
    error = capsys.readouterr().err
    assert "Cannot write" in error and os.strerror(errno.ENOSPC) in error
    assert ".partial" not in error and contents() == earlier and not contents("temporary")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_to_end_leaves_nothing_half_written(number, earlier, monkeypatch, capsys):
    def stop(*arguments):
        assert callable(signal.getsignal(number)), "The signal would end the tests."
        signal.raise_signal(number)

    usual = signal.signal(number, signal.SIG_DFL)
    try:
        monkeypatch.setattr(outputs, "write_estimates_page", stop)
        assert run(*ESTIMATE) == 128 + number
        assert signal.getsignal(number) == signal.SIG_DFL
    finally:
        signal.signal(number, usual)
    assert "Stopped" in capsys.readouterr().err and contents() == earlier


def test_the_helper_ends_before_its_folder_is_removed(earlier, monkeypatch):
    with pytest.raises(KeyboardInterrupt), outputs.staged(Path("results"), []) as scratch:
        last_write = Mock(side_effect=lambda: scratch.mkdir(exist_ok=True))
        monkeypatch.setattr(helper, "_waiting", [Mock(stop=last_write)])
        raise KeyboardInterrupt
    assert last_write.called and contents() == earlier


def test_results_are_made_in_a_folder_with_the_usual_permissions():
    """On Windows they inherit those, and keep them when they move."""
    with outputs.staged(Path("results"), []) as scratch:
        assert stat.S_IMODE(scratch.stat().st_mode) == stat.S_IMODE(os.stat("results").st_mode)


def test_on_windows_a_worker_waits_on_its_parents_handle(monkeypatch):
    monkeypatch.setitem(sys.modules, "_winapi", windows := Mock())
    monkeypatch.setattr(workers, "sys", Mock(platform="win32"))
    workers._outlive(7)
    windows.OpenProcess.assert_called_once_with(windows.SYNCHRONIZE, False, 7)
    windows.OpenProcess.side_effect = OSError  # The parent has ended already.
    workers._outlive(7)
    handle = windows.OpenProcess.return_value
    windows.WaitForSingleObject.assert_called_once_with(handle, windows.INFINITE)
