"""Running a block of replicates. A replicate's result depends on the seed and its number alone."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayessae.data.census.regions import By
from bayessae.errors import CallError, EstimationWarning, InputError
from bayessae.indicators import Indicator
from bayessae.numerics.arrays import Array
from bayessae.numerics.seeds import stream
from bayessae.request.request import predicted_for
from bayessae.results.estimates import Estimates
from bayessae.runtime.progress import silenced
from bayessae.targets.served import check_served
from comparisons.study.fingerprints import fingerprints
from comparisons.study.identity import plain
from comparisons.study.methods import Custom, Method, Trial
from comparisons.study.rows import Rows
from comparisons.study.worlds import Replicate, Sampler, World


@dataclass(frozen=True)
class Block:
    """K replicates of M methods on E estimates. Checkpoints hold exactly these arrays."""

    number: Array  # (K,)
    truth: Array  # (K, E), NaN where the sample leaves nothing to estimate
    n: Array  # (K, E)
    values: Array  # (K, M, 4, E): estimate, MSE, lower and upper
    boundary: Array  # (K, M)
    warned: Array  # (K, M)
    failure: Array  # (K, M) messages, empty where the method ran

    @classmethod
    def join(cls, blocks: Iterable[Block], count: int) -> Block:
        """The first `count` replicates, in order and each once."""
        listed = list(blocks)
        numbers, first = np.unique(np.concatenate([b.number for b in listed]), return_index=True)
        names = [field.name for field in fields(cls)]
        return cls(
            *(
                np.concatenate([getattr(b, name) for b in listed])[first[numbers < count]]
                for name in names
            )
        )


@dataclass(frozen=True)
class Plan:
    """One scenario's study, complete enough to send to a worker."""

    world: World
    methods: dict[str, Method]
    indicators: tuple[Indicator, ...]
    by: By | None
    level: float
    seed: int
    subgroups: tuple[str, ...] = ()

    @cached_property
    def rows(self) -> Rows:
        rows = self.world.rows(self.by, self.subgroups)
        check_served(rows.target, self.indicators)
        return rows

    @cached_property
    def index(self) -> Estimates:
        return self.rows.index(self.indicators, self.world.model.response_column)

    @cached_property
    def _predicted(self) -> dict[Indicator, Indicator]:
        return predicted_for(self.indicators)

    @cached_property
    def _distinct(self) -> tuple[Indicator, ...]:
        return tuple(dict.fromkeys(self._predicted.values()))

    @cached_property
    def _sampler(self) -> Sampler:
        return self.world.sampler(self.rows, self._distinct)

    def _truth(self, replicate: Replicate, rows: Rows) -> Array:
        """(rows, r, indicators), with the totals too."""
        size, each = rows.of_each("size")[:, None], []
        for one, predicted in self._predicted.items():
            values = replicate.truth[..., self._distinct.index(predicted)]
            each.append(values * size if one.is_total else values)
        return np.stack(each, axis=-1)

    def check(self) -> None:
        for method in self.methods.values():
            method.check(self.world.model, self.level)
        assert self._sampler is not None

    def identity(self) -> Any:
        return plain(
            {
                "scenario": self.world.identity(),
                "methods": self.methods,
                "order of methods": list(self.methods),
                "indicators": [[one.name, one.definition] for one in self.indicators],
                "regions": None if self.by is None else [self.by, self.rows.target.size],
                "subgroups": [self.subgroups, self.rows.of_each("size")]
                if self.subgroups
                else None,
                "level": self.level,
                "seed": self.seed,
            }
        )

    def reads(self) -> dict[str, dict[str, str]]:
        """What each of the user's own functions reads."""
        methods = self.methods.items()
        own: dict[str, Any] = {
            f"method {name}": one.function for name, one in methods if isinstance(one, Custom)
        }
        own |= {
            f"indicator {one.name}": one.definition if one.may_keep_state else one
            for one in self.indicators
            if one.predicted.kind == "custom"
        }
        return {name: found for name, one in own.items() if (found := fingerprints(one))}

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def run(self, numbers: Array) -> Block:
        shape, estimates = (len(numbers), len(self.methods)), len(self.index.table)
        block = Block(
            number=numbers,
            truth=np.full((len(numbers), estimates), np.nan),
            n=np.zeros((len(numbers), estimates), dtype=np.int32),
            values=np.full((*shape, 4, estimates), np.nan),
            boundary=np.zeros(shape, dtype=bool),
            warned=np.zeros(shape, dtype=bool),
            failure=np.zeros(shape, dtype="U200"),
        )
        # One BLAS thread fixes the order of sums, and leaves the other cores to other workers.
        with threadpool_limits(1), silenced(), warnings.catch_warnings():
            warnings.simplefilter("ignore", EstimationWarning)
            for i, number in enumerate(numbers.tolist()):
                self._run_one(number, block, i)
        width = max(1, np.strings.str_len(block.failure).max())
        return Block(**{**vars(block), "failure": block.failure.astype(f"U{width}")})

    def _run_one(self, number: int, block: Block, i: int) -> None:
        rng = stream(self.seed, 6, number)
        try:
            replicate = self._sampler(rng)
        except CallError:  # The user's indicator has failed, and not this sample.
            raise
        except InputError as error:
            block.failure[i] = f"The sample cannot be fitted. {error}"
            return
        truth = self._truth(replicate, rows := replicate.rows)
        unknown, each = rows.of_each("nonsampled") > 0, truth[0].size
        block.truth[i] = np.where(unknown.repeat(each), truth.ravel(), np.nan)
        block.n[i] = rows.of_each("sampled").repeat(each)
        trial = Trial(replicate, self._predicted, self.by, self.level, int(rng.integers(1 << 62)))
        for j, method in enumerate(self.methods.values()):
            try:
                block.values[i, j], block.boundary[i, j], block.warned[i, j] = method.run(trial)
            # A researcher's method may raise anything, and how often it does is a result.
            except Exception as error:
                block.failure[i, j] = f"{type(error).__name__}: {error}"
