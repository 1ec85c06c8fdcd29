"""Running a coverage study."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from bayessae import indicators as measures
from bayessae.data.census.regions import By
from bayessae.data.limits import MAX_REPETITIONS
from bayessae.data.subgroups import Subgroups, subgroup_columns
from bayessae.direct.lines import need_a_survey
from bayessae.errors import InputError, check_count, check_jobs, check_level, counted
from bayessae.indicators import Indicator, Indicators
from bayessae.numerics import seeds
from bayessae.results.estimates import check_draw_limit
from bayessae.runtime.progress import track
from bayessae.runtime.storage import Location
from comparisons.study.checkpoints import Checkpoint
from comparisons.study.donors import DonorWorld
from comparisons.study.methods import QUICK, Methods, quick_methods, resolve
from comparisons.study.replicates import Block, Plan
from comparisons.study.resampling import PopulationWorld
from comparisons.study.result import Coverage, Part
from comparisons.study.scenario import Scenario
from comparisons.study.workers import Task, run_tasks
from comparisons.study.worlds import World

_LARGEST_BLOCK = 25


def coverage(
    scenario: Scenario | Sequence[Scenario],
    *,
    methods: Methods = QUICK,
    replicates: int = 1000,
    level: float = 0.95,
    seed: int | None = None,
    jobs: int = -1,
    scheduler: Any = None,
    out: Location | None = None,
    indicators: Indicators = None,
    by: By | None = None,
    subgroups: Subgroups = None,
) -> Coverage:
    """Measure how often each method's intervals hold the truth, in one scenario or a grid of them.

    A method is a name ("direct", "wald", "kubokawa", "corrected", "bootstrap", "bayes",
    "bayes-pymc", "bayes-median", "robust", "bayes-robust", "pseudo"), a `Frequentist` or `Bayes`
    setting, or a function of (model, population) that returns estimates. The work goes to `jobs`
    processes (−1 for all cores) or to a Dask `scheduler`; the seed alone fixes the result. With
    `out`, replicates are saved as they finish, and the same call resumes the study, or extends it
    if `replicates` is larger. `level`, `indicators`, `by` and `subgroups` are as for `predict`.

    >>> comparisons.coverage(Scenario.named("nested-error"), replicates=20, seed=1, jobs=1)
    """
    scenarios: list[Any] = list(scenario) if isinstance(scenario, list | tuple) else [scenario]
    if not scenarios or not all(isinstance(one, Scenario) for one in scenarios):
        raise InputError(
            "coverage takes a Scenario, such as Scenario.named('nested-error'), or a list of them."
        )
    check_count("replicates", replicates, 2, MAX_REPETITIONS)
    check_level(level)
    check_jobs(jobs)
    checkpoint = None if out is None else Checkpoint(out)
    seed = seeds.resolve(checkpoint.seed if checkpoint and seed is None else seed)
    worlds = [one._world for one in scenarios]
    chosen = resolve(quick_methods(worlds[0].model) if methods is QUICK else methods)
    wanted, columns = (
        measures.resolve(indicators),
        subgroup_columns(subgroups, worlds[0].model.survey),
    )
    worlds = [w.with_subgroups(columns) if isinstance(w, PopulationWorld) else w for w in worlds]
    plans = [Plan(w, chosen, _with_lines(wanted, w), by, level, seed, columns) for w in worlds]
    check_draw_limit(
        replicates, sum(len(p.index.table) for p in plans) * 4 * len(chosen), "replicates"
    )
    for plan in plans:
        plan.check()
    if checkpoint:
        checkpoint.claim(seed, [plan.identity() for plan in plans], plans[0].reads())

    blocks = [checkpoint.blocks(i) if checkpoint else [] for i in range(len(plans))]
    tasks = _remaining(blocks, replicates, effective_n_jobs(jobs))
    total = sum(len(numbers) for _, numbers in tasks)
    try:
        with track("Coverage study", total, slow=True) as advance:
            for i, block in run_tasks(plans, tasks, effective_n_jobs(jobs), scheduler):
                if checkpoint:
                    checkpoint.add(i, block)
                blocks[i].append(block)
                advance(len(block.number))
    except KeyboardInterrupt as stop:
        done = sum(len(block.number) for found in blocks for block in found)
        stop.add_note(
            f"{counted(done, 'replicate')} saved in {out}. The same command resumes the study."
            if checkpoint
            else "Nothing was saved. With a folder as out=, the same command resumes a study."
        )
        raise
    parts = [
        Part(
            one,
            label,
            plan.index.table,
            list(chosen),
            Block.join(found, replicates),
            chosen,
            plan.index.subgroups,
        )
        for one, label, plan, found in zip(
            scenarios, _labels(scenarios), plans, blocks, strict=True
        )
    ]
    return Coverage.of(parts, level, seed)


def _labels(scenarios: Sequence[Scenario]) -> list[str]:
    """Scenarios with one label get their positions too, or tables and plots would merge them."""
    labels = [scenario.label for scenario in scenarios]
    return [
        f"{label} [{position}]" if labels.count(label) > 1 else label
        for position, label in enumerate(labels, 1)
    ]


def _with_lines(indicators: tuple[Indicator, ...], world: World) -> tuple[Indicator, ...]:
    if isinstance(world, DonorWorld):
        return world.with_lines(indicators)
    if need_a_survey(indicators):
        raise InputError(
            "This study takes its poverty line as a number, since each replicate has another "
            "survey. Only Scenario.from_survey keeps the real survey's line."
        )
    return indicators


def _remaining(blocks: list[list[Block]], replicates: int, workers: int) -> list[Task]:
    """Blocks small enough to keep every worker busy to the end, and to lose little to a crash."""
    tasks = []
    for i, found in enumerate(blocks):
        missing = np.setdiff1d(np.arange(replicates), [n for block in found for n in block.number])
        size = int(np.clip(len(missing) // (10 * workers), 1, _LARGEST_BLOCK))
        tasks += [(i, missing[start : start + size]) for start in range(0, len(missing), size)]
    return tasks
