"""The columns that a model names outside its formula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from bayessae.data.labels import SEPARATOR
from bayessae.data.replicates import ReplicateWeights
from bayessae.errors import InputError

# One column, or several that name an area together.
Area: TypeAlias = str | Sequence[str]
DESIGN = ("weights", "strata", "psu", "household_size")


@dataclass(frozen=True)
class Roles:
    """Each field is the name of a column. An area-level model has its errors' columns:
    `variance`, `effective_size`, or for several responses the square `covariance`.

    Where several `area_columns` name an area, `area` is a column that the table makes of them.
    """

    area: str
    cluster: str | None = None
    time: str | None = None
    variance: str | None = None
    size: str | None = None
    weights: str | None = None
    strata: str | None = None
    psu: str | None = None
    household_size: str | None = None
    area_columns: tuple[str, ...] = ()
    effective_size: str | None = None
    sample_size: str | None = None
    covariance: tuple[tuple[str | None, ...], ...] = ()
    trials: str | None = None
    replicate_weights: ReplicateWeights | None = None

    @classmethod
    def given(cls, size: str | None = None, **required: Any) -> Roles:
        """Roles that a model cannot do without, so that None is refused and not taken as absent."""
        for role, column in required.items():
            if column is None:
                raise InputError(f"This model needs {role}=, the name of a column.")
        if isinstance(area := required["area"], list | tuple):
            if (
                not area
                or not all(isinstance(one, str) for one in area)
                or len(set(area)) < len(area)
            ):
                raise InputError(
                    f"area must be a column, or a list of different ones, not {area!r}."
                )
            required |= {
                "area": SEPARATOR.join(area),
                "area_columns": tuple(area) if area[1:] else (),
            }
        return cls(size=size, **required)

    def with_columns(self, **optional: Any) -> Roles:
        for role, column in optional.items():
            if column is not None and not isinstance(column, str):
                raise InputError(
                    f"{role} must be the name of a column, not a {type(column).__name__}."
                )
        return replace(self, **optional)

    def with_replicates(self, given: Any) -> Roles:
        if given is not None and not isinstance(given, ReplicateWeights):
            raise InputError(
                "replicate_weights must say how they were made, as in "
                "bayessae.ReplicateWeights('PWGTP*', 'sdr')."
            )
        return replace(self, replicate_weights=given)

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of a unit-level model that describe how its survey was drawn and counted."""
        further = {"trials": self.trials, "replicate_weights": self.replicate_weights}
        return self.design | {name: one for name, one in further.items() if one is not None}

    @property
    def design(self) -> dict[str, str]:
        """The columns of the sampling design that were given."""
        return {role: column for role in DESIGN if (column := getattr(self, role)) is not None}

    @property
    def clusters_are_psus(self) -> bool:
        """Declared PSUs surely have an effect, which a model keeps if the data cannot size it."""
        return self.cluster is not None and self.cluster == self.psu

    @property
    def errors(self) -> list[str]:
        """The columns that say how direct estimates vary. A unit-level model has none."""
        entries = [self.variance, self.effective_size, *(c for row in self.covariance for c in row)]
        return list(dict.fromkeys(filter(None, entries)))

    @property
    def labels(self) -> list[str]:
        return [self.area] if self.cluster is None else [self.area, self.cluster]

    @property
    def keys(self) -> list[str]:
        return self.labels if self.time is None else [*self.labels, self.time]


def fpc_columns(fpc: str | Sequence[str] | None) -> tuple[str, ...]:
    """The columns of population counts, as a user may give them."""
    if fpc is None:
        return ()
    names = tuple(fpc) if isinstance(fpc, list | tuple) else (fpc,)
    if not 1 <= len(names) <= 2 or not all(isinstance(name, str) for name in names):
        raise InputError("fpc must be the name of a column, or a list of two.")
    return names
