"""Whether the verdict stops runs that an ordinary mistake has spoiled, and lets sound ones pass.

POPULATIONS and SHARES name the folders of real populations. `mistakes` is the catalogue, and
MISTAKES may name some of its functions.
"""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import comparisons
from bayessae import InputError
from bayessae.errors import Rank, ranked
from bayessae.indicators import resolve
from bayessae.numerics.seeds import stream
from benchmarks.studies import SEED
from benchmarks.studies.mistakes import MISTAKES, Run
from benchmarks.studies.populations import DESIGNS, RealPopulation, YesOrNo, read_folder
from benchmarks.studies.samples import Case
from comparisons.verdict import verdict_of

Rows = Iterator[dict[str, Any]]
SAMPLES = int(os.environ.get("SPOILED_SAMPLES", "3"))
_LOW = 0.8
# The warnings of the checks that the catalogue tries, and of those that `choose` passes on.
_ALARM = "|".join([*filter(None, (one.cause for one in MISTAKES)), "that the survey lacks"])


def sound_run(case: Case, number: int) -> Run:
    """The samples of an amount take turns to publish the mean and the poverty rate."""
    survey, frame = case.tables(number)[0], case.frame
    amounts = frame.drop(columns=["y", "area", "cluster"], errors="ignore").select_dtypes("number")
    used = [name for name in amounts if name in case.population.formula]
    ranks = amounts[[name for name in used if frame[name].nunique() > 3]].rank()
    covariate = ranks.corrwith(frame["y"].rank()).abs().idxmax()
    indicator = "mean" if isinstance(case.population, YesOrNo) else case.indicators[number % 2]
    design = {"area": "area", "weights": "weight", **case.clusters}
    census, formula = frame.drop(columns="y"), case.population.formula
    return Run(survey, census, formula, design, indicator, case.design, covariate)


def compared(run: Run, seed: int) -> comparisons.Comparison:
    population, quick = run.population, {"engine": "exact", "draws": 400, "chains": 1, "jobs": 1}
    asked = {"indicators": run.indicator, "by": run.by, "methods": ["bayes"], "seed": seed}
    return comparisons.compare(run.model(population), population, **asked, **quick)


def coverage(run: Run, table: pd.DataFrame, whole: pd.DataFrame) -> float:
    """Of the rows that the `whole` population has."""
    (indicator,) = resolve(run.indicator)
    places = whole["area"] if run.by != "all" else np.full(len(whole), "all")
    truth = whole["y"].groupby(places).agg(lambda y: indicator.compute(y.to_numpy(float), None))
    rows = table.assign(truth=table["area"].map(truth)).dropna(subset="truth")
    return float(rows["truth"].between(rows["lower"], rows["upper"]).mean())


def _spoiled(case: Case) -> Rows:
    """A mistake that needs no design of its own takes the designs in turn."""
    designs = list(filter(case.population.suits, DESIGNS))
    for position, mistake in enumerate(MISTAKES):
        is_wanted = mistake.spoil.__name__ in os.environ.get("MISTAKES", mistake.spoil.__name__)
        if not is_wanted or (isinstance(case.population, YesOrNo) and not mistake.of_shares):
            continue
        for number in range(SAMPLES * (2 if mistake.sampling else 1)):
            if case.design != (mistake.sampling or designs[(position + number) % len(designs)]):
                continue
            run = mistake.spoil(sound_run(case, number), stream(case.seed, 1, position, number))
            try:
                found = run and compared(run, number)
            except InputError as error:
                yield {"mistake": mistake.name, "verdict": "refused", "reason": str(error)}
                continue
            if found:
                row = {"mistake": mistake.name, "coverage": coverage(run, found.table, case.frame)}
                if row["coverage"] < _LOW:
                    row |= {"verdict": found.verdict, "reason": str(found.reasons[0])}
                yield row


def _sound(case: Case) -> Rows:
    """Each sample has the population's formula, and every third a chosen model too."""
    for number in range(3 * SAMPLES):
        run = sound_run(case, number)
        for kind in (run, replace(run, formula=None))[: 1 + (number % 3 == 0)]:
            try:
                found = compared(kind, number)
            except InputError:  # A rare share's sample may have no case.
                continue
            review, changed = found._review, False
            notes = [note for note in ranked(review.published.notes) if note.rank < Rank.MINOR]
            if alarms := [note for note in notes if re.search(_ALARM, note)]:
                others = [note for note in notes if note not in alarms]
                others += [*review.diagnostics.warnings, *review.doubts]
                changed = verdict_of(others).word != found.verdict
            what = "Shares" if isinstance(case.population, YesOrNo) else "Amounts"
            yield {"what": what, "changed": changed, "alarms": [str(note) for note in alarms]}


def _over_populations(measure: Callable[[Case], Rows]) -> pd.DataFrame:
    def run(population: RealPopulation, design: str) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore"):
            rows = pd.DataFrame(measure(Case(population, design, SEED)))
        return rows.assign(population=population.name, design=design)

    amounts, shares = (read_folder(Path(os.environ[name])) for name in ("POPULATIONS", "SHARES"))
    populations = [*amounts, *(YesOrNo(one.folder, one.name, one.about) for one in shares)]
    jobs = (delayed(run)(one, d) for one in populations for d in DESIGNS if one.suits(d))
    return pd.concat(Parallel(-1)(jobs), ignore_index=True)


def spoiled() -> pd.DataFrame:
    runs, rows = _over_populations(_spoiled), []
    for mistake in (one for one in MISTAKES if one.name in set(runs["mistake"])):
        own = runs[runs["mistake"] == mistake.name].reindex(columns=[*runs, "verdict", "reason"])
        own = own.loc[:, ~own.columns.duplicated()]
        low = own[own["coverage"] < _LOW]
        is_named = [bool(mistake.cause and re.search(mistake.cause, why)) for why in low["reason"]]
        for run in low[~np.array(is_named, dtype=bool)].itertuples() if mistake.cause else ():
            print(mistake.name, run.population, run.design, f"{run.coverage:.0%}", run.reason[:150])
        rows.append(
            {
                "Mistake": mistake.name,
                "Runs": len(own),
                "Refused": (own["verdict"] == "refused").sum(),
                "Cover under 80%": len(low),
                "Of those, say publish": (low["verdict"] == "publish").sum(),
                "Name the cause first": sum(is_named) if mistake.cause else "No check sees it",
            }
        )
    return pd.DataFrame(rows)


def unspoiled() -> pd.DataFrame:
    runs = _over_populations(_sound)
    for run in runs[runs["changed"]].itertuples():
        print(run.population, run.design, run.alarms[0][:200])
    return pd.DataFrame(
        {"Responses": what, "Design": design, "Runs": len(own)}
        | {"Verdicts that these checks change": own["changed"].sum()}
        for (what, design), own in runs.groupby(["what", "design"], sort=False)
    )
