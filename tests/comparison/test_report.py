import json
import os
import re
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support.designs import KINDS, example

import frequentist
from bayessae import EstimationWarning, InputError
from bayessae.results.plots import png
from comparisons import Scenario, compare, coverage
from comparisons.report.maps import Shapes
from comparisons.report.spreadsheet import write_csv

AWKWARD = {
    "a003": "<b>x</b>",
    "a004": "=1+1",
    "a005": "$a_$",
    "a006": "</script>&amp;",
    "a007": "007",
}
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def squares(path, **properties):
    features = [
        {
            "type": "Feature",
            "properties": dict(zip(properties, values, strict=True)),
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[i, 0], [i + 1, 0], [i + 1, 1], [i, 1], [i, 0]]],
            },
        }
        for i, values in enumerate(zip(*properties.values(), strict=True))
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.fixture(scope="module")
def awkward():
    data = example("nested", log=True)
    sample, census = (frame.replace({"area": AWKWARD}) for frame in (data.sample, data.census))
    return compare(data.model(sample), census, engine="exact", seed=1)


@pytest.mark.pymc
@pytest.mark.parametrize("kind", KINDS)
def test_every_model_compares_plots_and_reports(kind, tmp_path):
    data = example(kind, log=True)
    comparison = compare(
        data.model(),
        data.census,
        engine="pymc" if kind == "unstructured" else "exact",
        seed=1,
        draws=200,
    )
    table = comparison.table
    assert table["method"].unique().tolist() == ["direct", "frequentist", "bayes"]
    expected = frequentist.fit(data.model()).predict(data.census).table
    pd.testing.assert_frame_equal(
        table.query("method == 'frequentist'").drop(columns="method").reset_index(drop=True),
        expected,
    )
    wide = comparison.wide()
    assert wide["direct_estimate"].isna().equals(wide["n"] == 0)
    assert wide["bayes_estimate"].corr(wide["frequentist_estimate"]) > 0.97
    comparison.to_html(
        tmp_path / "report.html", map=squares(tmp_path / "map.json", name=wide["area"].unique())
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "no sample" in page and "Maps of the estimate" in page and "seed=1" in page
    assert not re.search(r"""(src|href)=["'](?!data:)""", page)


def test_text_stays_text(awkward, tmp_path):
    awkward.to_html(tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text("utf-8"), awkward._repr_html_()):
        assert "&lt;b&gt;x&lt;/b&gt;" in page and "<b>x" not in page and "</script>&" not in page
    figure = awkward.plot()
    assert png(figure).startswith(b"\x89PNG")
    assert set(AWKWARD.values()) <= {label.get_text() for label in figure.axes[0].get_xticklabels()}
    awkward.to_excel(tmp_path / "estimates.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "estimates.xlsx")["Estimates"]
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    assert [cell.value for cell in sheet["A"][1:]] == awkward.table["area"].tolist()
    np.testing.assert_allclose([cell.value for cell in sheet["E"][1:]], awkward.table["estimate"])


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_the_table_sorts_and_filters_in_a_browser(awkward, tmp_path):
    path = tmp_path / "report.html"
    awkward.to_html(path)
    clicks = """<script>
      const table = document.getElementById("estimates"), box = document.querySelector("input");
      const names = () => [...table.tBodies[0].rows].filter(r => !r.hidden)
        .map(r => r.cells[0].textContent);
      const head = [...table.tHead.rows[0].cells].find(cell => cell.textContent === "Posterior");
      head.click(); head.click();
      const sorted = names();
      box.value = "no sample"; box.dispatchEvent(new Event("input"));
      document.title = encodeURIComponent(JSON.stringify([sorted, names()]));
    </script></body>"""
    path.write_text(path.read_text("utf-8").replace("</body>", clicks), "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom" + " --no-sandbox" * (
        os.geteuid() == 0
    )
    command = [CHROMIUM, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", path.as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    from urllib.parse import unquote

    ordered, filtered = json.loads(unquote(re.search("<title>(.*?)</title>", page)[1]))
    assert ordered == awkward.wide().sort_values("bayes_estimate", ascending=False)["area"].tolist()
    assert filtered == ["a000"]


def test_shapes_match_by_label_and_say_what_is_left(tmp_path):
    path = squares(tmp_path / "map.json", code=["03", "01", "09"], name=["c", "a", "z"])
    with pytest.warns(EstimationWarning, match="no shape for 1 area: 2"):
        found, notes = Shapes(path).match([1, 2, 3])
    assert found.tolist() == [2, 0, -1] and "'code'" in notes[0] and "grey" in notes[-1]
    with pytest.raises(InputError, match="could be named by"):
        Shapes(squares(path, code=[3, 1, 2], row=[1, 2, 3])).match([1, 2, 3])
    assert Shapes(path, "code").match([1, 2, 3])[0].tolist() == [2, 0, 1]
    with pytest.raises(InputError, match="is one of the estimates' areas"):
        Shapes(path, "code").match(["a"])
    path.write_text("[1, 2]")
    with pytest.raises(InputError, match="not a GeoJSON"):
        Shapes(path)


def test_the_coverage_page_opens_with_the_finding(tmp_path):
    study = coverage(
        Scenario.named("nested-error"),
        methods=["direct", "corrected"],
        replicates=100,
        seed=1,
        jobs=1,
    )
    study.to_html(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert re.search(
        r"less often than the 95% that they promise: direct", page[: page.index("<h2>")]
    )
    assert [axes.get_ylabel() for axes in study.plot().axes] == ["Coverage (%)"] * 2
    grid = coverage(
        Scenario.grid("nested-error", n=[2, (1, 4)]), methods="wald", replicates=5, seed=1, jobs=1
    )
    grid.to_html(tmp_path / "grid.html")
    assert len(grid.findings) == 2 and len(grid.plot().axes) == 4


def test_csv_escapes_only_what_a_spreadsheet_would_run(tmp_path):
    run, plain = ["=1+1", "+SUM(A1)", "@x", "-a", "\t=2"], ["-5", "+3.5", "-", "a=b", "007", "'q"]
    table = pd.DataFrame({"area": run + plain, "value": -1.5})
    with pytest.warns(EstimationWarning, match="--verbatim-labels"):
        write_csv(tmp_path / "a.csv", table)
    assert pd.read_csv(tmp_path / "a.csv")["area"].tolist() == [f"'{one}" for one in run] + plain
    write_csv(tmp_path / "a.csv", table, verbatim=True)
    assert pd.read_csv(tmp_path / "a.csv").equals(table)
