"""The columns that a model names outside its formula."""

from __future__ import annotations

from dataclasses import dataclass

from bayessae.errors import InputError


@dataclass(frozen=True)
class Roles:
    """Each field is the name of a column. `variance` marks an area-level model."""

    area: str
    cluster: str | None = None
    time: str | None = None
    variance: str | None = None
    size: str | None = None

    @classmethod
    def given(cls, size: str | None = None, **required: str) -> Roles:
        """Roles that a model cannot do without, so that None is refused and not taken as absent."""
        for role, column in required.items():
            if column is None:
                raise InputError(f"This model needs {role}=, the name of a column.")
        return cls(size=size, **required)

    @property
    def labels(self) -> list[str]:
        return [self.area] if self.cluster is None else [self.area, self.cluster]

    @property
    def keys(self) -> list[str]:
        return self.labels if self.time is None else [*self.labels, self.time]
