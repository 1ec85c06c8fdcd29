"""Reading a census of records or cells: one pass, in batches, in any row order."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data import columns
from bayessae.data.census import kernels
from bayessae.data.census.agreement import Comparer, warn_of
from bayessae.data.census.linking import collapse, take_out_sample
from bayessae.data.census.places import (
    Census,
    Places,
    match_places,
    warn_unmatched_clusters,
)
from bayessae.data.census.store import Cells, Store
from bayessae.data.files.tables import Table
from bayessae.data.labels import factorize
from bayessae.data.observations import Survey
from bayessae.data.translation import translated
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array, divide
from bayessae.runtime.progress import track

_BATCH_ROWS = 262_144
_BATCH_NUMBERS = 4_000_000


class _Labels:
    """Numbers the labels of a column as they come, and sorts them at the end."""

    def __init__(self) -> None:
        self._seen: dict[Any, int] = {}

    def code(self, values: pd.Series) -> Array:
        codes, labels = pd.factorize(values)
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
            "enumeration areas under this name (their codes need not match the survey's), or fit "
            "NestedError, whose intervals are too short where clusters matter."
        ) from None


def census_of_records(
    table: Table,
    survey: Survey,
    count: str | None,
    sample: str,
    missing: str,
    keep: tuple[str, ...] | None = None,
) -> Census:
    """Read the rows, match them to the survey, and take the sample out if it is among them.

    With `keep`, the model's columns and those named stay in memory as they were read.
    """
    require_cluster_column(table, survey)
    notes: list[str] = []
    comparer = Comparer(survey)
    store, places, records = _read(table, survey, count, missing, keep, comparer, notes)
    if survey.roles.cluster is not None:
        notes += warn_unmatched_clusters(survey, places, sample)
    if sample in ("auto", "included"):
        observed = take_out_sample(store, places, survey, sample, notes)
    else:
        observed = sample == "excluded"

    nonsampled = np.zeros(len(places.group_area))
    totals = np.zeros((len(nonsampled), survey.x.shape[1]))
    for cells in store:
        kernels.add_rows(cells.group, cells.persons, cells.x, nonsampled, totals)
    size_powers = None
    if survey.household_size is not None:
        size_powers = np.zeros((4, len(nonsampled)))
        for cells in store:
            for k, powers in enumerate(size_powers):
                powers += np.bincount(cells.group, cells.units * cells.size**k, len(powers))  # type: ignore[operator]
    mean = divide(totals, nonsampled[:, None])
    agreement = comparer.result(places, nonsampled, mean)
    notes += warn_of(agreement)
    return Census(
        table, places, store, nonsampled, mean, observed,
        sized=True, has_units=True, has_errors=True, notes=(*table.notes, *notes),
        records=records, agreement=agreement, size_powers=size_powers,
    )  # fmt: skip


def _read(
    table: Table,
    survey: Survey,
    count: str | None,
    missing: str,
    keep: tuple[str, ...] | None,
    comparer: Comparer,
    notes: list[str],
) -> tuple[Store, Places, pd.DataFrame | None]:
    roles, design, persons = survey.roles, survey.design, survey.roles.household_size
    wanted = [
        *roles.labels,
        *design.covariates,
        *(roles.area_columns + keep if keep is not None else ()),
        *filter(None, (count, persons)),
    ]
    wanted, frames = list(dict.fromkeys(wanted)), []
    labels = list(dict.fromkeys([*roles.labels, *design.categorical]))
    rows = min(_BATCH_ROWS, _BATCH_NUMBERS // len(design.columns))
    store, areas, clusters = Store(), _Labels(), _Labels()
    keys = pd.Index([], dtype=np.int64)
    lacking: Counter[str] = Counter()
    dropped, translations = 0, survey.translations(table, design.categorical)
    numbers = [name for name in wanted if name not in (keep or ())] + list(design.covariates)
    with track("Reading the population") as advance:
        for frame in table.batches(wanted, labels=labels, numbers=numbers, rows=rows):
            absent, found = columns.missing_by_column(frame, wanted)
            if found:
                lacking.update(found)
                dropped += int(absent.sum())
                frame = frame[~absent]
            if frame.empty or (lacking and missing == "raise"):
                continue
            group = areas.code(frame[roles.area])
            if roles.cluster is not None:
                codes, distinct = pd.factorize(group << 32 | clusters.code(frame[roles.cluster]))
                if (new := keys.get_indexer(distinct) < 0).any():
                    keys = keys.append(pd.Index(distinct[new]))
                group = keys.get_indexer(distinct)[codes]
            units = (
                np.ones(len(frame)) if count is None else columns.counts(frame[count], table.name)
            )
            x = design.matrix(translated(frame, translations), table.name, notes)
            size = (
                None
                if persons is None
                else columns.positive(frame[persons], table.name, "household sizes")
            )
            cells = Cells(group, np.array(units), np.require(x, float, ["C", "W"]), size)
            comparer.add(cells.units, cells.x, frame.index)
            store.append(collapse(cells) if keep is None else cells)
            if keep is not None:
                frames.append(frame)
            advance(len(frame))
    if lacking:
        notes.append(columns.report_missing(table.name, dropped, dict(lacking), missing))
    if not store.rows:
        raise InputError(f"There is no usable row in {table.name}.")

    records = _as_read(pd.concat(frames), table, labels) if frames else None
    area_labels, area_rank = areas.in_order(table, roles.area)
    if roles.cluster is None:
        store.renumber(area_rank)
        places = match_places(survey, table, area_labels, np.arange(len(area_labels)), notes)
        return store, places, records
    cluster_labels, cluster_rank = clusters.in_order(table, roles.cluster)
    area, cluster = area_rank[keys.to_numpy() >> 32], cluster_rank[keys.to_numpy() & 0xFFFFFFFF]
    order = np.lexsort((cluster, area))
    store.renumber(np.argsort(order))
    places = match_places(
        survey, table, area_labels, area[order], notes,
        clusters=cluster_labels, group_cluster=cluster[order],
    )  # fmt: skip
    return store, places, records


def _as_read(frame: pd.DataFrame, table: Table, labels: list[str]) -> pd.DataFrame:
    """Batches of a text file have codes as text, and the survey has them as numbers."""
    for name in labels:
        codes, distinct = pd.factorize(frame[name])
        frame[name] = pd.Series(table.as_read(name, distinct.tolist())).array.take(codes)
    return frame
