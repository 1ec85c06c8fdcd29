from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bayessae.data.files.tables import File, open_table
from bayessae.errors import InputError

FRAME = pd.DataFrame(
    {"Área Code": ["07", "NA", "7", "07", "8"], "x": [1.5, 2, np.nan, 4, 5], "n": [1, 2, 3, 4, 5]},
    index=list("abcde"),
)


@pytest.fixture(params=["frame", "arrow", "csv", "csv.gz", "parquet", "folder"])
def table(request, tmp_path):
    source = tmp_path / f"data.{request.param}"
    if request.param == "frame":
        source = FRAME
    elif request.param == "arrow":
        source = pa.Table.from_pandas(FRAME)
    elif request.param == "parquet":
        FRAME.to_parquet(source, row_group_size=2)
    elif request.param == "folder":
        source.mkdir()
        FRAME[:2].astype({"x": "float32"}).to_parquet(source / "part-0")
        FRAME[2:].to_parquet(source / "part-1")
        (source / "_SUCCESS").touch()
    else:
        FRAME.to_csv(source)
    return open_table(source, "survey")


def test_frames_carry_the_requested_names(table):
    frame = table.read(["n", "área code", "x"], labels=["área code"])
    assert list(frame) == ["n", "área code", "x"]
    assert frame.index.equals(pd.RangeIndex(5))
    assert frame["área code"].tolist() == ["07", "NA", "7", "07", "8"]
    np.testing.assert_array_equal(frame["x"], FRAME["x"])
    assert "'Área Code'" in table.notes[0]
    assert table.read([]).shape == (5, 0)


@pytest.mark.parametrize("rows", [1, 2, 5, 99])
def test_batches_add_up_to_the_table(table, rows):
    batches = list(table.batches(list(FRAME), labels=["Área Code"], rows=rows))
    assert [len(batch) for batch in batches[:-1]] == [rows] * (len(batches) - 1)
    joined, whole = pd.concat(batches), table.read(list(FRAME), labels=["Área Code"])
    pd.testing.assert_frame_equal(joined.astype(object), whole.astype(object))


def test_a_missing_column_gets_a_suggestion(table):
    assert table.has(" X") and not table.has("area cod")
    with pytest.raises(InputError, match="Did you mean 'Área Code'"):
        table.find("área cod")


def test_names_that_cannot_be_told_apart():
    table = open_table(pd.DataFrame([[1, 2, 3, 4]], columns=["ab", "AB", "c", "c"]), "survey")
    assert table.read(["AB"]).iloc[0, 0] == 2
    for name in ("Ab", "c"):
        with pytest.raises(InputError, match="More than one column"):
            table.find(name)


def test_the_users_frame_is_left_alone():
    mine = FRAME.copy()
    frame = open_table(mine, "survey").read(["n", "x"])
    frame.iloc[0, :] = 99
    pd.testing.assert_frame_equal(mine, FRAME)


def column(values, label=False):
    table = open_table(pd.DataFrame({"v": values}), "survey")
    return table.read(["v"], labels=["v"] * label)["v"], table.notes


@pytest.mark.parametrize(
    "values",
    [
        pd.array([1, None, 0], dtype="Int64"),
        pd.array([True, None, False], dtype="boolean"),
        pd.array([1, None, 0], dtype="float64[pyarrow]"),
        pd.Series([Decimal(1), None, Decimal(0)]),
        pd.Series([1, pd.NA, 0.0], dtype=object),
        ["1.0", "n/a", "0"],
    ],
)
def test_numbers_in_any_storage(values):
    np.testing.assert_array_equal(column(values)[0].to_numpy(), [1, np.nan, 0])


def test_text_in_a_frame_is_text_on_purpose():
    values, notes = column(["1", "2", "1"])
    assert values.tolist() == ["1", "2", "1"]
    assert "categories" in notes[0]
    assert column(["NA", "a ", " "])[0].fillna("gone").tolist() == ["NA", "a ", "gone"]
    assert column([7, "7", 7.5], label=True)[0].tolist() == [7, "7", 7.5]
    with pytest.raises(InputError, match="stored as text"):
        column([str(k) for k in range(50)])


@pytest.mark.parametrize("values", [["1.5", "2", "refused"], [1.5, 2, "refused"]])
def test_a_stray_word_does_not_make_categories(values):
    with pytest.raises(InputError, match="'refused' in the row with index 2"):
        column(values)


def test_a_named_index_is_a_column():
    means = FRAME.groupby("Área Code").mean()
    frame = open_table(means, "population").read(["Área Code", "n"], labels=["Área Code"])
    assert frame.iloc[0].tolist() == ["07", 2.5]


def test_hive_partitions_keep_their_zeros(tmp_path):
    pq.write_to_dataset(pa.Table.from_pandas(FRAME), tmp_path, partition_cols=["Área Code"])
    frame = open_table(tmp_path, "population").read(["n", "Área Code"], labels=["Área Code"])
    assert frame.sort_values("n")["Área Code"].tolist() == FRAME["Área Code"].tolist()


def test_parquet_keeps_categoricals_and_long_identifiers(tmp_path):
    data = {"g": pd.Categorical(["a", "z"], ["z", "a"]), "k": pd.Categorical([1, 2])}
    pd.DataFrame({**data, "id": pd.array([2**60 + 1, None])}).to_parquet(tmp_path / "a")
    frame = open_table(tmp_path / "a", "survey").read(["g", "k", "id"], labels=["id"])
    assert frame["g"].cat.categories.tolist() == ["z", "a"]
    assert frame["k"].cat.categories.tolist() == [1, 2]
    assert frame["id"][0] == 2**60 + 1


@pytest.mark.parametrize(
    ("other", "message"), [({"x": ["a"]}, "different types"), ({"z": [1]}, "missing from b")]
)
def test_parquet_files_must_agree(tmp_path, other, message):
    FRAME.to_parquet(tmp_path / "a")
    pd.DataFrame(other).to_parquet(tmp_path / "b")
    with pytest.raises(InputError, match=message):
        open_table(tmp_path, "population").read(["x"])


def test_what_is_no_table(tmp_path):
    with pytest.raises(InputError, match="no data files"):
        open_table(tmp_path, "survey")
    (tmp_path / "survey.csv").touch()
    for source, message in [
        ([1, 2], "DataFrame or the path"),
        (tmp_path / "survy.csv", "Did you mean 'survey.csv'"),
        (tmp_path / "survey.csv", "nothing in"),
        (FRAME[:0], "no rows"),
        (pd.DataFrame(np.zeros((1, 20_001))), "limit is 20,000"),
    ]:
        with pytest.raises(InputError, match=message):
            open_table(source, "survey").read(["x"])


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"delimiter": ";;"},
        {"decimal": ";"},
        {"decimal": ",", "thousands": ","},
        {"header": 0},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        File("a.csv", **options)
