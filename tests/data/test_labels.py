import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayessae.data.labels import factorize, match_labels, near_duplicates, sort_key
from bayessae.errors import InputError


def test_labels_come_sorted_and_as_written():
    codes, labels = factorize(pd.Series(["b", "10", None, 9, "Écully", "A", "09", 2.5, "b", "f"]))
    assert labels == [2.5, 9, "09", "10", "A", "b", "Écully", "f"]
    assert codes.tolist() == [5, 3, -1, 1, 6, 4, 2, 0, 5, 7]
    assert codes.dtype == np.int64


@pytest.mark.parametrize("dtype", ["int8", "Int64", "category", object, "int64[pyarrow]"])
def test_integers_are_plain_integers(dtype):
    codes, labels = factorize(pd.Series([3, 1, 3], dtype=dtype))
    assert (codes.tolist(), labels) == ([1, 0, 1], [1, 3])
    assert {type(label) for label in labels} == {int}


def test_unused_categories_are_dropped():
    codes, labels = factorize(pd.Series(pd.Categorical(["z", None, "a"], ["z", "m", "a"])))
    assert (codes.tolist(), labels) == ([1, -1, 0], ["a", "z"])


def test_no_labels():
    assert factorize(pd.Series([None, None]))[0].tolist() == [-1, -1]
    assert match_labels([], [1], what="area")[0].tolist() == []
    assert match_labels([1], [], what="area")[0].tolist() == [-1]


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(-99, 99) | st.text("01.aA é", max_size=3)), st.randoms())
def test_the_order_does_not_depend_on_the_rows(values, random):
    codes, labels = factorize(pd.Series(values, dtype=object))
    assert [labels[code] for code in codes] == values
    assert labels == sorted(labels, key=sort_key)
    random.shuffle(values)
    assert factorize(pd.Series(values, dtype=object))[1] == labels


def test_exact_matches_come_first_and_need_no_note():
    positions, notes = match_labels(["7", "07", "a", "A", "8"], ["A", "07", 7, "a"], what="area")
    assert (positions.tolist(), notes) == ([2, 1, 3, 0, -1], [])


def test_other_spellings_match_with_one_note():
    labels = ["07", 8.0, "9.0", " new  YORK", unicodedata.normalize("NFD", "Zürich"), "2,5", "TRUE"]
    positions, notes = match_labels(
        labels, [7, "08", 9, "New York", "Zürich", 2.5, True], what="area"
    )
    assert positions.tolist() == list(range(7))
    assert len(notes) == 1
    assert "7 area labels" in notes[0]


@pytest.mark.parametrize(
    ("label", "known"),
    [("1.10", "1.1"), ("1.000", 1), ("1 11", "11 1"), ("1e3", 1000), ("Münster", "Munster")],
)
def test_different_labels_do_not_match(label, known):
    assert match_labels([label], [known], what="area")[0].tolist() == [-1]


def test_ambiguity_is_refused():
    with pytest.raises(InputError, match="'NORTH' could be any of 'North', 'north'"):
        match_labels(["NORTH"], ["North", "north"], what="area")
    with pytest.raises(InputError, match="'7', '07' all match 7"):
        match_labels(["7", "07"], [7], what="area")


def test_near_duplicates():
    assert near_duplicates(["a", 7, "b", "A ", "07", "a"]) == [["a", "A "], [7, "07"]]
