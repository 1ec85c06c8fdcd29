"""Small unbalanced data sets for every model, with unsampled areas, clusters and periods."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import bayessae

UNIT_LEVEL = ("nested", "two-fold", "shared", "unstructured")
KINDS = (*UNIT_LEVEL, "fay-herriot", "rao-yu")


class Example(NamedTuple):
    kind: str
    sample: pd.DataFrame
    census: pd.DataFrame | None
    log: bool

    def model(self, sample=None):
        sample = self.sample if sample is None else sample
        y = "log(y)" if self.log else "y"
        if self.kind == "nested":
            return bayessae.NestedError(f"{y} ~ x + kind", sample, area="area")
        if self.kind == "two-fold":
            return bayessae.TwoFold(f"{y} ~ x + kind + z", sample, area="area", cluster="cluster")
        if self.kind in UNIT_LEVEL:
            formulas = [f"{y} ~ x + kind", "w ~ x"]
            return bayessae.Multivariate(formulas, sample, area="area", covariance=self.kind)
        options = {"area": "area", "variance": "variance", "size": "size"}
        if self.kind == "fay-herriot":
            return bayessae.FayHerriot(f"{y} ~ x", sample, **options)
        return bayessae.RaoYu(f"{y} ~ x", sample, time="year", **options)


def example(kind, *, log=False, areas=12, seed=0):
    rng = np.random.default_rng(seed)
    if kind in UNIT_LEVEL:
        return Example(kind, *_units(rng, areas, log, kind), log)
    return Example(kind, _areas(rng, areas, log, kind == "rao-yu"), None, log)


def _units(rng, areas, log, kind):
    """Area 0 is unsampled, area 1 has one sampled unit, and area 2 is fully sampled."""
    parts = []
    for i in range(areas):
        v = rng.normal(0, 0.5, 2)
        for j in range(2 if i == 2 else rng.integers(3, 7)):
            size = rng.integers(4, 9)
            taken = {0: 0, 1: int(j == 0), 2: size}.get(i, rng.integers(1, 5) * (j < 3))
            x, errors = rng.normal(size=size), rng.normal(0, 0.5, (2, size))
            u = rng.normal(0, 0.4) * (kind == "two-fold")
            other = v[0] if kind == "shared" else 0.5 * v[0] + v[1]
            columns = {"area": f"a{i:03}", "cluster": j, "x": x, "z": rng.normal()}
            columns["kind"] = rng.choice(["p", "q"], size)
            columns["y"] = 1 + 0.4 * x + v[0] + u + errors[0]
            columns["w"] = 5 - x + other + 0.6 * errors[0] + 0.8 * errors[1]
            parts.append(pd.DataFrame({**columns, "sampled": np.arange(size) < taken}))
    census = pd.concat(parts, ignore_index=True)
    census["region"] = np.where(census["area"] < "a005", "north", "south")
    if log:
        census["y"] = np.exp(census["y"])
    return census[census["sampled"]].reset_index(drop=True), census


def _areas(rng, areas, log, panel):
    """Area 0 has no direct estimate. A panel has a gap, a blank period and an absent row."""
    years = np.array([2001, 2002, 2003, 2005, 2006] if panel else [2001])
    frame = pd.DataFrame({"area": np.repeat([f"a{i:03}" for i in range(areas)], len(years))})
    frame["year"], frame["x"] = np.tile(years, areas), rng.normal(size=len(frame))
    covariance = 0.3 + panel * 0.4 * 0.5 ** np.abs(years[:, None] - years)
    effects = rng.multivariate_normal(0 * years, covariance, areas, method="cholesky").ravel()
    frame["variance"] = rng.uniform(0.03, 0.25, len(frame))
    frame["y"] = 1 + 0.4 * frame["x"] + effects + rng.normal(0, np.sqrt(frame["variance"]))
    frame["size"] = rng.integers(50, 500, len(frame))
    frame["region"] = np.where(frame["area"] < "a005", "north", "south")
    if log:
        frame["y"] = np.exp(frame["y"])
        frame["variance"] *= frame["y"] ** 2
    frame.loc[frame["area"] == "a000", ["y", "variance"]] = np.nan
    if panel:
        frame.loc[7, "y"] = np.nan
        frame = frame.drop(index=13).reset_index(drop=True)
    return frame
