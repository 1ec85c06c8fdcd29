"""Every usual layout of neighbours gives the same pairs, and any other table is refused."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array
from support.maps import NAMES, PAIRS, pairs_of

from bayessae import EstimationWarning, File, InputError

pytestmark = pytest.mark.filterwarnings("error::bayessae.EstimationWarning")
NUMBERS = list(range(1, 10))
LABELS = {
    "names": NAMES,
    "numbers": NUMBERS,
    "codes": [f"{7 * at + 3:03}" for at in range(9)],
    "letters": list("ABCDEFGHI"),
}


def listed(labels, order=range(9), pairs=PAIRS):
    both = pairs | {pair[::-1] for pair in pairs}
    return {labels[i]: [labels[j] for j in order if (i, j) in both] for i in order}


def tables(near):
    """Each layout as rows of cells."""
    pairs = [[one, other] for one in near for other in near[one]]
    once = [pair for pair in pairs if str(pair[0]) < str(pair[1])]
    most = max(map(len, near.values()))
    heads = [f"nb{at + 1}" for at in range(most)]
    ones = [[int(other in near[one]) for other in near] for one in near]

    def wide(pad):
        return [[one, *some, *[pad] * (most - len(some))] for one, some in near.items()]

    def labelled(rows):
        return [[one, *row] for one, row in zip(near, rows, strict=True)]

    return {
        "pairs": [["a", "b"], *once],
        "no header": once,
        "weights": [["from", "to", "x", "length"], *([*pair, 1, 2.5] for pair in once)],
        "weights, no header": [[*pair, 1 + at % 3] for at, pair in enumerate(once)],
        "row names": [["", "from", "to"], *([at + 1, *pair] for at, pair in enumerate(pairs))],
        "blank repeats": [
            ["area", "neighbour"],
            *([one if other == near[one][0] else "", other] for one, other in pairs),
        ],
        "wide": [["area", *heads], *wide("")],
        "wide, NA": [["area", *heads], *wide("NA")],
        "wide, zeros": [["area", *heads], *wide(0)],
        "wide, no header": wide(""),
        "wide, numbered": [["area", *range(1, most + 1)], *wide("")],
        "wide, counted": [
            ["area", "n", *heads],
            *([r[0], len(near[r[0]]), *r[1:]] for r in wide("")),
        ],
        "ragged": [["area", "neighbours"], *([one, *some] for one, some in near.items())],
        "ragged, no header": [[one, *some] for one, some in near.items()],
        "one cell": [["area", "near"], *([a, " ".join(map(str, near[a]))] for a in near)],
        "matrix": [["", *near], *labelled(ones)],
        "matrix, shares": [["area", *near], *labelled([[x / sum(r) for x in r] for r in ones])],
        "matrix, lengths": [["area", *near], *labelled([[x * 12.5 for x in r] for r in ones])],
        "matrix, across": [list(near), *ones],
        "matrix, down": labelled(ones),
        "matrix, no corner": [list(near), *labelled(ones)],
    }


def written(path, rows, mark=","):
    path.write_text("".join(mark.join(map(str, row)) + "\n" for row in rows))
    return path


def gal(near, header):
    return [[header], *(row for a, some in near.items() for row in ([a, len(some)], some))]


LAYOUTS = list(tables(listed(NAMES)))


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_all_pairs(tmp_path, layout, labels):
    areas = LABELS[labels]
    rows = tables(listed(areas, [2, 0, 1, *range(3, 9)]))[layout]
    assert pairs_of(written(tmp_path / "n.csv", rows), areas) == PAIRS


@pytest.mark.parametrize("labels", ["names", "numbers"])
@pytest.mark.parametrize("layout", [one for one in LAYOUTS if "corner" not in one])
def test_sheets_and_frames_do_too(tmp_path, layout, labels):
    areas = LABELS[labels]
    rows = tables(listed(areas, [2, 0, 1, *range(3, 9)]))[layout]
    pd.DataFrame(map(pd.Series, rows), dtype=object).to_excel(
        tmp_path / "n.xlsx", header=False, index=False
    )
    assert pairs_of(tmp_path / "n.xlsx", areas) == PAIRS
    if layout != "matrix, down":  # pandas renames the repeated zeros of its first row.
        assert pairs_of(pd.read_excel(tmp_path / "n.xlsx", engine="calamine"), areas) == PAIRS


@settings(max_examples=25)
@given(
    st.permutations(range(9)),
    st.sets(st.sampled_from(sorted(PAIRS)), max_size=2),
    st.sampled_from(["names", "codes", "numbers"]),
)
def test_neither_order_nor_layout_changes_the_pairs(tmp_path_factory, order, missing, labels):
    areas, pairs, path = LABELS[labels], PAIRS - missing, tmp_path_factory.mktemp("n") / "n.txt"
    for layout, rows in tables(listed(areas, order, pairs)).items():
        # In order, those labels could be row numbers.
        if layout != "matrix, down" or list(order) != sorted(order):
            assert pairs_of(written(path, rows, ";"), areas) == pairs, layout


@pytest.mark.parametrize("areas", [NAMES, NUMBERS])
def test_objects_in_memory(areas):
    near = listed(areas)
    pairs = [(areas[i], areas[j]) for i, j in PAIRS]
    matrix = pd.DataFrame([[b in near[a] for b in areas] for a in areas], areas, areas)
    for source in (
        near,
        SimpleNamespace(neighbors=near),
        pd.Series(near),
        pd.DataFrame({"area": areas, "near": near.values()}),
        pd.DataFrame({one: pd.Series(some) for one, some in near.items()}).T,
        [[one, *some] for one, some in near.items()],
        list(near.items()),
        set(pairs),
        np.array(pairs),
        pd.DataFrame(pairs).sample(frac=1, random_state=0).rename_axis("pair"),
        matrix,
        matrix.iloc[::-1] * 1,
        (matrix * 1).where(np.triu(matrix)),
    ):
        assert pairs_of(source, areas) == PAIRS, source


@pytest.mark.parametrize("name", ["n.gal", "n.GAL", "n.txt"])
@pytest.mark.parametrize("header", ["10", "0 10 districts name", "0 10 2020_districts name"])
def test_gal(tmp_path, name, header):
    rows = gal({"Isle": [], **listed(NAMES)}, header)
    assert pairs_of(written(tmp_path / name, rows, " "), [*NAMES, "Isle"]) == PAIRS


def test_gal_is_checked(tmp_path):
    path, rows = tmp_path / "n.gal", gal(listed(NUMBERS), "0 9 districts code")
    assert pairs_of(written(path, rows, " "), NUMBERS) == PAIRS
    with pytest.raises(InputError, match="announces 9 areas and lists 8"):
        pairs_of(written(path, rows[:-2], " "), NUMBERS)
    with pytest.raises(InputError, match="gives '9' 3 neighbours, and the next lists 2"):
        pairs_of(written(path, [*rows[:-1], [5, 6]], " "), NUMBERS)
    with pytest.warns(EstimationWarning, match="may be the row numbers"):
        pairs_of(written(path, gal(listed(NUMBERS), "9"), " "), NUMBERS)


ONES = np.array([[int((min(i, j), max(i, j)) in PAIRS) for j in range(9)] for i in range(9)])
DISTANCES = np.abs(np.subtract.outer(NUMBERS, NUMBERS)) * 1.5
EVERY = pd.DataFrame([(i + 1, j + 1, ONES[i, j]) for i in range(9) for j in range(9)])
SIZES = np.random.default_rng(0).integers(1, 9, 36)
FROM, TO = (np.array(sorted(PAIRS)) + 1).T


@pytest.mark.parametrize(
    ("source", "seen"),
    [
        (ONES, "never matched by position"),
        (csr_array(ONES), "never matched by position"),
        (pd.DataFrame(ONES, NUMBERS).add_prefix("V").reset_index(names=""), "never matched by"),
        (pd.DataFrame(ONES), "look like row numbers"),
        (sorted(PAIRS), "look like row numbers"),
        (pd.DataFrame(np.triu(ONES), columns=NUMBERS), "on one side only"),
        (pd.DataFrame(DISTANCES, NUMBERS, NUMBERS), "as one of distances"),
        (pd.DataFrame(-ONES, NUMBERS, NUMBERS), "holds -1"),
        (EVERY, "paired with every other"),
        (pd.DataFrame({"a": FROM, "b": TO, "adjacent": FROM % 2}), "every row would count"),
        (pd.DataFrame({"area": NUMBERS, "province": [1, 2, 3] * 3}), "seems to describe"),
        (pd.DataFrame({"area": NUMBERS, "n": [2, 3, 4, 5, 6, 7, 8, 9, 9]}), "seems to describe"),
        (pd.DataFrame({"area": np.repeat(NUMBERS, 4), "size": SIZES}), "seems to describe"),
        (pd.DataFrame({"area": NUMBERS, "x": DISTANCES[0] + 0.1}), "are not pairs of areas"),
        (pd.DataFrame({"a": [1, 2, 3, 4], "b": [2, 3, 4, 5], "c": [7, 9, 8, 8]}), "Cannot tell"),
        ([[1, 2], [1, 4], [None, 5]], "Fill in those cells"),
        (pd.DataFrame({"area": ["x", "y"]}), "fewer than two columns"),
        (3, "cannot be read from this int"),
        (np.array({1: [2]}), "cannot be read from this ndarray"),
        ({1: {2: 0.5}, 2: {1: 0.5}}, "where an area's label is expected"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_tables_are_refused_with_what_was_seen_and_what_is_accepted(source, seen):
    with pytest.raises(InputError, match=f"{seen}.*Neighbours may be given as"):
        pairs_of(source, NUMBERS)


def test_what_surrounds_the_pairs_draws_no_warning(tmp_path):
    frame = pd.DataFrame([(NAMES[i], NAMES[j]) for i, j in sorted(PAIRS)], columns=["from", "to"])
    # Provinces are often named after a district.
    province = frame["from"].map(lambda name: "Alder" if name < "E" else "Elm")
    assert pairs_of(frame.assign(province=province, points=[[1, 2]] * len(frame))) == PAIRS
    assert pairs_of(frame.set_index(province.rename("province"))) == PAIRS
    assert pairs_of(frame.assign(weight=0.5).set_index("from")) == PAIRS
    for layout in ("pairs", "no header", "ragged"):
        rows = [["Districts"], [], *tables(listed(NAMES))[layout], [], ["Source: the office"]]
        assert pairs_of(written(tmp_path / "n.csv", rows)) == PAIRS


def test_counts_and_provinces_in_a_wide_table_are_not_neighbours():
    near = listed(NUMBERS)
    assert pairs_of([[one, len(some), *some] for one, some in near.items()], NUMBERS) == PAIRS
    wide = (
        pd.DataFrame(map(pd.Series, near.values())).add_prefix("nb").assign(province=[1, 2, 3] * 3)
    )
    wide.insert(0, "area", NUMBERS)
    assert pairs_of(wide, NUMBERS) == PAIRS


def test_a_sheets_short_first_row_is_not_a_title(tmp_path):
    rows = [["Isle", "Alder"], *([one, *some] for one, some in listed(NAMES).items())]
    pd.DataFrame(map(pd.Series, rows)).to_excel(tmp_path / "n.xlsx", header=False, index=False)
    assert pairs_of(tmp_path / "n.xlsx", [*NAMES, "Isle"]) == PAIRS | {(0, 9)}


def test_sparse_pairs_are_still_pairs():
    chain = {(at, at + 1) for at in range(8)}
    frame = pd.DataFrame({"a": NUMBERS[:-1], "b": NUMBERS[1:], "c": 1, "weight": NUMBERS[:-1]})
    assert pairs_of(frame, NUMBERS) == chain
    star = [[one, 1] for one in NUMBERS[1:]]
    headed = pd.DataFrame(star, columns=["area", "neighbour"])
    assert pairs_of(star, NUMBERS) == pairs_of(headed, NUMBERS) == {(0, j) for j in range(1, 9)}


def test_what_may_be_a_lost_pair_is_warned_of(tmp_path):
    path = written(tmp_path / "n.csv", sorted(PAIRS))
    with pytest.warns(EstimationWarning, match="could be a pair of areas"):
        assert pairs_of(path, range(9)) == PAIRS - {(0, 1)}
    assert pairs_of(File(path, header=1), range(9)) == PAIRS - {(0, 1)}
    assert pairs_of(written(path, [*sorted(PAIRS), *(p[::-1] for p in PAIRS)]), range(9)) == PAIRS
    with pytest.warns(EstimationWarning, match="not in the model's data.*Oak"):
        pairs_of(written(path, [["Oak", "Elm"], ["Elm", "Fir"]]))
    with pytest.warns(EstimationWarning, match="no second area.*Elm"):
        pairs_of([["Elm", "Fir"], ["Elm", None], ["Ivy", None]])
    with pytest.warns(EstimationWarning, match="are not taken as neighbours"):
        pairs_of([["Elm", "Fir", "Ivy"], ["Elm", "Dove"]])


def test_a_gwt_file_is_refused_with_a_remedy_that_works(tmp_path):
    rows = [[NAMES[i], NAMES[j], 1.5] for i, j in sorted(PAIRS)]
    with pytest.raises(InputError, match=r"GWT file.*'area neighbour weight'"):
        pairs_of(written(tmp_path / "n.gwt", [["0 9 districts name"], *rows], " "))
    assert pairs_of(written(tmp_path / "n.gwt", [["area neighbour weight"], *rows], " ")) == PAIRS


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("pairs", [PAIRS, {(at, (at + 1) % 9) for at in range(9)}])
def test_lists_of_neighbours_by_row_number_are_refused(tmp_path, first, pairs):
    lists = list(listed(range(first, first + 9), pairs=pairs).values())
    padded = pd.DataFrame(map(pd.Series, lists))
    padded.to_csv(tmp_path / "padded.csv", index=False, na_rep="NA")
    sources = [lists, tmp_path / "padded.csv", written(tmp_path / "n.txt", lists, " ")]
    if first:  # From 0, an index of row numbers would have the areas' labels.
        sources += [padded, pd.Series(lists), [*lists, [0]]]
    for source in sources:
        with pytest.raises(InputError, match="by their row numbers, as spdep does"):
            pairs_of(source, range(first, first + 9))


def test_nearest_neighbours_by_row_number_are_refused_and_a_triangle_is_not():
    points = np.random.default_rng(0).random((30, 2))
    nearest = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1)[:, 1:5]
    with pytest.raises(InputError, match="by their row numbers"):
        pairs_of(nearest + 1, range(1, 31))
    assert len(pairs_of([[2, 3], [1, 3], [1, 2]], [1, 2, 3])) == 3
