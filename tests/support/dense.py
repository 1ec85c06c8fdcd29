"""Each example written out unit by unit as full matrices, sharing no algebra with the product."""

import numpy as np
import pandas as pd

import frequentist


class Written:
    """All population values, sampled or not: their design, and their covariance given θ."""

    def __init__(self, example, fit):
        self.kind, self.fit, v = example.kind, fit, fit.variances
        frame = example.sample if example.census is None else example.census
        frame = frame.assign(response="y", value=np.log(frame["y"]) if example.log else frame["y"])
        one = np.ones(len(frame))
        if example.census is None:
            frame["sampled"] = frame["y"].notna()
            self.known = (frame["variance"] / frame["y"] ** (2 * example.log))[frame["sampled"]]
            x = np.column_stack([one, frame["x"]])
        else:
            self.known = 0
            x = np.column_stack([one, frame["x"], frame["kind"] == "q"])
        if self.kind == "two-fold":
            x = np.column_stack([x, frame["z"]])
        frame["unit"] = np.arange(len(frame))
        if self.kind in ("shared", "unstructured"):
            x = np.block([[x, 0 * x[:, :2]], [0 * x, x[:, :2]]])
            frame = pd.concat(
                [frame, frame.assign(response="w", value=frame["w"])], ignore_index=True
            )
        self.frame, self.x, self.sampled = frame, x, frame["sampled"].to_numpy()
        self.y = frame["value"].to_numpy()[self.sampled]
        self.same = {
            name: np.equal.outer(*[frame[name].to_numpy()] * 2)
            for name in frame
            if name in ("area", "cluster", "unit")
        }
        if self.kind == "unstructured":
            entries = ((0, 0), (1, 0), (1, 1))
            self.theta = np.array([v[m].iloc[at] for m in list(v)[:2] for at in entries])
        else:
            self.theta = np.array([value for value in v.values() if np.ndim(value) == 0])

    def effects(self, theta):
        """The covariance of the values without their unit or sampling errors."""
        area, k = self.same["area"], (self.frame["response"] == "w").to_numpy().astype(int)
        if self.kind == "two-fold":
            return area * (theta[0] + theta[1] * self.same["cluster"])
        if self.kind == "unstructured":
            return area * theta[k[:, None] + k]
        if self.kind == "rao-yu":
            gap = np.abs(np.subtract.outer(*[self.frame["year"].to_numpy()] * 2))
            return area * (theta[0] + theta[1] * theta[2] ** gap / (1 - theta[2] ** 2))
        return area * theta[0]

    def errors(self, theta):
        unit, k = self.same["unit"], (self.frame["response"] == "w").to_numpy().astype(int)
        if self.kind == "unstructured":
            return unit * theta[3 + k[:, None] + k]
        if self.kind == "shared":
            return unit * theta[1] * np.where(k[:, None] == k, 1, theta[2])
        return unit * theta[-1] * (self.kind in ("nested", "two-fold"))

    def total(self, theta):
        return self.effects(theta) + self.errors(theta)

    def v(self, theta):
        return self.total(theta)[np.ix_(self.sampled, self.sampled)] + np.eye(
            len(self.y)
        ) * np.asarray(self.known)

    def general(self):
        """The same model for LinearMixedModel, with one effect for every population value."""
        bounds = [(0, None)] * len(self.theta)
        if self.kind in ("shared", "rao-yu"):
            bounds[2] = (-0.99, 0.99)
        if self.kind == "unstructured":
            bounds[1] = bounds[4] = (None, None)
        return frequentist.LinearMixedModel(
            self.y,
            self.x[self.sampled],
            np.eye(len(self.x))[self.sampled],
            self.total,
            lambda theta: np.zeros(len(self.y)) + np.asarray(self.known),
            start=0.9 * self.theta,
            bounds=bounds,
        )

    def weights(self, table, key="area"):
        """For each row of a result table, its weights on the population values."""
        rows = []
        for row in table.itertuples():
            inside = self.frame[key] == row.area
            inside &= self.frame["response"] == getattr(row, "response", "y")
            if "time" in table:
                inside &= self.frame["year"] == row.time
            size = inside * self.frame.get("size", 1)
            rows.append(size / size.sum())
        return np.array(rows)
