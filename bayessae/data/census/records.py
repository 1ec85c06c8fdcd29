"""Reading a census of records or cells: one pass, in batches, in any row order."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.data import cleaning, columns
from bayessae.data.census import kernels
from bayessae.data.census.agreement import Comparer, warn_of
from bayessae.data.census.extremes import Ends, Extremes, extremes_of, warn_of_extremes
from bayessae.data.census.linking import collapse, take_out_sample
from bayessae.data.census.places import (
    Census,
    Places,
    match_places,
    warn_of_absent_areas,
    warn_unmatched_clusters,
)
from bayessae.data.census.store import Cells, Store
from bayessae.data.census.totals import warn_of_cells, warn_of_total_areas
from bayessae.data.files.tables import Table
from bayessae.data.labels import factorize
from bayessae.data.observations import Survey
from bayessae.data.subgroups import Key, check_few
from bayessae.data.translation import translated
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array, divide
from bayessae.runtime.progress import track
from bayessae.runtime.threads import in_order

_BATCH_ROWS = 262_144
_BATCH_NUMBERS = 4_000_000
_SHARE_OF_SUBGROUP = 0.1  # Of the memory that a census may take.


class _Labels:
    """Numbers the labels of a column as they come, and sorts them at the end."""

    def __init__(self) -> None:
        self._seen: dict[Any, int] = {}

    def code(self, codes: Array, labels: pd.Index) -> Array:
        """The numbers of a batch's rows, given what `pd.factorize` makes of it."""
        numbers = [self._seen.setdefault(label, len(self._seen)) for label in labels.tolist()]
        return np.array(numbers, dtype=np.int64)[codes]

    def in_order(self, table: Table, column: str) -> tuple[list[Any], Array]:
        """The sorted labels, and each number's position among them."""
        labels = table.as_read(column, list(self._seen))
        rank, labels = factorize(pd.Series(labels, dtype=object))
        return labels, rank


def require_cluster_column(table: Table, survey: Survey) -> None:
    """Explain the choices that a census without cluster codes leaves."""
    cluster = survey.roles.cluster
    if cluster is None:
        return
    try:
        table.find(cluster)
    except InputError as error:
        raise InputError(
            f"{error} The two-fold model needs each population unit's cluster, because the number "
            "and sizes of an area's clusters decide its uncertainty. Add the census's own "
            "enumeration areas under this name (their codes need not match the survey's), or say "
            "about how many units a cluster holds, with Population(..., cluster_size=)."
        ) from None


def _lacks_clusters(table: Table, survey: Survey, how: Reading) -> bool:
    """Whether a two-fold model is to do without the census's cluster codes."""
    roles = survey.roles
    has_no_psus = roles.clusters_are_psus and not table.has(str(roles.cluster))
    return roles.cluster is not None and (how.cluster_size is not None or has_no_psus)


@dataclass(frozen=True)
class Reading:
    """How to read a census. The first four are the arguments of `Population`."""

    count: str | None
    sample: str
    missing: str
    cluster_size: float | None
    # If given, the model's columns and these stay in memory as they were read.
    keep: tuple[str, ...] | None = None
    subgroups: tuple[str, ...] = ()


class Shelf(NamedTuple):
    """The coded rows of one subgroup, or of all; and those rows as read, if they are kept."""

    store: Store
    frames: list[pd.DataFrame]


def census_of_records(table: Table, survey: Survey, how: Reading) -> Census:
    """Read the rows, match them to the survey, and take the sample out if it is among them."""
    lacks_clusters = _lacks_clusters(table, survey, how)
    if not lacks_clusters:
        require_cluster_column(table, survey)
    notes: list[str] = []
    comparer, extremes = Comparer(survey), extremes_of(survey)
    shelves, units, places = read_shelves(table, survey, how, notes, comparer, extremes)
    shelf, of_areas = shelves[()], np.bincount(places.group_area, units)
    notes += warn_of_extremes(extremes, survey, table.name)
    notes += warn_of_total_areas(survey, places, of_areas, table.name)
    notes += warn_of_cells(table, survey, places, of_areas, how.count)
    notes += warn_of_absent_areas(survey, places, table.name, how.sample)
    if lacks_clusters:
        places = _with_cluster_size(places, units, how, survey, table, notes)
    elif survey.roles.cluster is not None:
        notes += warn_unmatched_clusters(survey, places, how.sample)
    if how.sample in ("auto", "included"):
        observed = take_out_sample(shelf.store, units, places, survey, how.sample, notes)
    else:
        observed = how.sample == "excluded"
    notes += warn_of(beyond := comparer.result())
    census = Census(
        table, places, shelf.store, units, units, observed,
        sized=True, has_units=True, has_errors=True, notes=(*table.notes, *notes),
        beyond=beyond, lacks_clusters=lacks_clusters,
    )  # fmt: skip
    return with_totals(census, shelf, survey)


def _with_cluster_size(
    places: Places, units: Array, how: Reading, survey: Survey, table: Table, notes: list[str]
) -> Places:
    """The mean effect of k clusters has 1/k of their variance."""
    cluster, size = str(survey.roles.cluster), how.cluster_size
    aside = f" The codes in its column {cluster!r} are not used." if table.has(cluster) else ""
    if size is None:
        # A cluster holds at least its sample, and at most its area's units over its sampled ones.
        area = places.unit_area[np.searchsorted(survey.group, range(len(survey.group_size)))]
        most = units[area[area >= 0]] / np.bincount(area + 1)[area[area >= 0] + 1]
        size = max(round(np.sqrt(np.median(survey.group_size) * np.median(most))), 1)
        aside = (
            f" That size is a guess, since {table.name} has no column {cluster!r}. If you know "
            "better, give Population(..., cluster_size=)."
        )
    notes.append(
        f"The population's clusters are taken to hold {size:g} units each, and all to be "
        f"unsampled.{aside}"
    )
    return replace(places, groups=places.groups._replace(common=size / np.maximum(units, size)))


def with_totals(census: Census, shelf: Shelf, survey: Survey) -> Census:
    """With the shelf's rows as its units to predict."""
    persons, totals, powers = _group_totals(shelf.store, len(census.places.group_area), survey)
    labels = [*survey.roles.labels, *survey.design.categorical]
    return replace(
        census,
        store=shelf.store,
        nonsampled=persons,
        mean=divide(totals, persons[:, None]),
        size_powers=powers,
        records=_as_read(pd.concat(shelf.frames), census.table, labels) if shelf.frames else None,
    )


def _group_totals(store: Store, groups: int, survey: Survey) -> tuple[Array, Array, Array | None]:
    """Each group's persons, their totals of x, and the sums of the household sizes' powers."""

    def add(cells: Cells, persons: Array, totals: Array, powers: Array) -> None:
        kernels.add_rows(cells.group, cells.persons, cells.x, persons, totals)
        if cells.size is not None:
            for k, own in enumerate(powers):
                own += np.bincount(cells.group, cells.units * cells.size**k, groups)

    persons, totals, powers = store.add_up(add, (groups,), (groups, survey.x.shape[1]), (4, groups))
    return persons, totals, None if survey.household_size is None else powers


class _Batch(NamedTuple):
    """The complete rows of a batch, coded but for their groups."""

    frame: pd.DataFrame
    lacking: dict[str, int]  # Missing values, by column.
    dropped: int
    cells: Cells
    labels: list[tuple[Array, pd.Index]]  # Its areas, and any clusters, factorised.
    beyond: tuple[Array, Array, pd.Index]
    ends: list[Ends | None]  # Of each covariate that is an amount.
    notes: list[str]


def read_shelves(
    table: Table,
    survey: Survey,
    how: Reading,
    notes: list[str],
    comparer: Comparer | None = None,
    extremes: Sequence[Extremes] = (),
) -> tuple[dict[Key, Shelf], Array, Places]:
    """The rows of each subgroup, or under () all; the units in each group; and their places."""
    roles, design, persons = survey.roles, survey.design, survey.roles.household_size
    count, missing, keep, comparer = how.count, how.missing, how.keep, comparer or Comparer(survey)
    of_places = [roles.area] if _lacks_clusters(table, survey, how) else roles.labels
    wanted = [
        *of_places,
        *design.covariates,
        *(roles.area_columns + keep if keep is not None else ()),
        *filter(None, (count, persons)),
    ]
    only_to_split = [name for name in how.subgroups if name not in wanted]
    wanted, shelves = list(dict.fromkeys([*wanted, *only_to_split])), dict[Key, Shelf]()
    labels = list(dict.fromkeys([*of_places, *design.categorical, *only_to_split]))
    rows = min(_BATCH_ROWS, _BATCH_NUMBERS // len(design.columns))
    areas, clusters = _Labels(), _Labels()
    keys = pd.Index([], dtype=np.int64)
    lacking: Counter[str] = Counter()
    dropped, translations = 0, survey.translations(table, design.categorical)
    numbers = [name for name in wanted if name not in (keep or ())] + list(design.covariates)
    units, huge_households = np.zeros(0), []
    sizes = survey.household_size
    largest_household = np.inf if sizes is None else cleaning.largest_likely_household(sizes)

    def coded(frame: pd.DataFrame) -> _Batch:
        absent, found = columns.missing_by_column(frame, wanted)
        if found or (lacking and missing == "raise"):
            # Once the run is to be refused, all that remains is to count the missing values.
            frame = frame[~absent & (missing != "raise")]
        said: list[str] = []
        counts = np.ones(len(frame)) if count is None else columns.counts(frame[count], table.name)
        x = design.matrix(translated(frame, translations), table.name, said)
        size = None
        if persons is not None:
            size = columns.positive(frame[persons], table.name, "household sizes")
        counts, x = (np.require(one, float, ["C", "W"]) for one in (counts, x))
        beyond = comparer.beyond(counts, x, frame.index)
        cells = Cells(np.zeros(0), counts, x, size)
        places = [pd.factorize(frame[name]) for name in of_places]
        area = pd.util.hash_array(np.asarray(places[0][1], dtype=object))[places[0][0]]
        ends = [column.ends_of(frame[column.name], area) for column in extremes]
        dropped = int(absent.sum()) if found else 0
        return _Batch(frame, found, dropped, cells, places, beyond, ends, said)

    batches = table.batches(wanted, labels=labels, numbers=numbers, rows=rows)
    with track("Reading the population") as advance:
        for frame, found, incomplete, cells, codings, beyond, ends, said in in_order(
            coded, batches
        ):
            lacking.update(found)
            dropped += incomplete
            if frame.empty or (lacking and missing == "raise"):
                continue
            notes += [note for note in said if note not in notes]
            if cells.size is not None:
                huge_households.append(frame[persons][cells.size > largest_household])
            group = areas.code(*codings[0])
            if of_places[1:]:
                codes, distinct = pd.factorize(group << 32 | clusters.code(*codings[1]))
                if (new := keys.get_indexer(distinct) < 0).any():
                    keys = keys.append(pd.Index(distinct[new]))
                group = keys.get_indexer(distinct)[codes]
            cells, added = cells._replace(group=group), np.bincount(group, cells.units, len(units))
            units = np.pad(units, (0, len(added) - len(units))) + added
            comparer.add_beyond(added.sum(), *beyond)
            for column, of_batch in zip(extremes, ends, strict=True):
                column.add(of_batch)
            _shelve(shelves, cells, frame, how, table.name)
            advance(len(frame))
    if lacking:
        notes.append(columns.report_missing(table.name, dropped, dict(lacking), missing))
    if huge_households:
        notes += cleaning.warn_of_huge_households(pd.concat(huge_households), table.name)
    if not shelves:
        raise InputError(f"There is no usable row in {table.name}.")

    area_labels, area_rank = areas.in_order(table, roles.area)
    if not of_places[1:]:
        numbering = area_rank
        places = match_places(survey, table, area_labels, np.arange(len(area_labels)), notes)
    else:
        cluster_labels, cluster_rank = clusters.in_order(table, of_places[1])
        area, cluster = area_rank[keys.to_numpy() >> 32], cluster_rank[keys.to_numpy() & 0xFFFFFFFF]
        numbering = np.argsort(order := np.lexsort((cluster, area)))
        places = match_places(
            survey, table, area_labels, area[order], notes,
            clusters=cluster_labels, group_cluster=cluster[order],
        )  # fmt: skip
    for shelf in shelves.values():
        shelf.store.renumber(numbering)
    return shelves, np.bincount(numbering, units), places


def _shelve(
    shelves: dict[Key, Shelf], cells: Cells, frame: pd.DataFrame, how: Reading, table: str
) -> None:
    parts: dict[Key, Any] = {(): slice(None)}
    if how.subgroups:
        found = frame.groupby(list(how.subgroups), observed=True, sort=False).indices.items()
        parts = {key if isinstance(key, tuple) else (key,): rows for key, rows in found}
        parts = {key: own for key, rows in parts.items() if len(own := rows[cells.units[rows] > 0])}
        check_few(len({*shelves, *parts}), how.subgroups, table)
    for key, rows in parts.items():
        if key not in shelves:
            shelves[key] = Shelf(Store(share=_SHARE_OF_SUBGROUP if how.subgroups else 1), [])
        if how.keep is None:
            shelves[key].store.append(collapse(cells.take(rows)))
        else:
            shelves[key].store.append(cells.take(rows))
            shelves[key].frames.append(frame.iloc[rows])


def _as_read(frame: pd.DataFrame, table: Table, labels: list[str]) -> pd.DataFrame:
    """Batches of a text file have codes as text, and the survey has them as numbers."""
    for name in (name for name in labels if name in frame):
        codes, distinct = pd.factorize(frame[name])
        frame[name] = pd.Series(table.as_read(name, distinct.tolist())).array.take(codes)
    return frame
