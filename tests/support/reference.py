"""Results from independent software, where a checkout has them beside it."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import bayessae

ROOT = Path(__file__).parents[3] / "shared" / "reference"
METHODS = {"PR": "prasad-rao", "FH": "fay-herriot", "FH_MODIFIED": "fay-herriot-modified"}
METHODS |= {"AMRL": "adjusted-reml", "AMRL_YL": "adjusted-reml-yl"}
needs_reference = pytest.mark.skipif(not ROOT.is_dir(), reason="no reference data")


def cases(*patterns):
    names = sorted(path.stem for one in patterns for path in ROOT.glob(f"cases/{one}.json"))
    return pytest.mark.parametrize("name", names)


class Case:
    def __init__(self, name):
        self.spec = json.loads((ROOT / "cases" / f"{name}.json").read_text())
        self.expected = self.spec["expected"]
        self.method = METHODS.get(self.spec["method"], self.spec["method"].lower())
        self.data = ROOT / "data" / self.spec["data"]
        self.population = self.spec["population"] and ROOT / "data" / self.spec["population"]

    def model(self):
        spec, kind = self.spec, self.spec["model"]
        formula, area = spec["formula"], spec["area"]
        if kind == "two_fold":
            return bayessae.TwoFold(formula, self.data, area=area, cluster=spec["cluster"])
        if kind.startswith("multivariate"):
            formulas = [f"{one} ~{formula.split('~')[1]}" for one in spec["responses"]]
            return bayessae.Multivariate(formulas, self.data, area=area, covariance=kind[13:])
        if kind == "fay_herriot":
            return bayessae.FayHerriot(
                formula, self.data, area=area, variance=spec["sampling_variance"]
            )
        if kind == "rao_yu":
            options = {"time": spec["time"], "variance": spec["sampling_variance"]}
            return bayessae.RaoYu(formula, self.data, area=area, **options)
        return bayessae.NestedError(formula, self.data, area=area)

    def check(self, key, found):
        """`found` is a number, an array, or for per-area values a labelled Series or DataFrame."""
        expected, tolerance = self.expected[key], self.spec["tolerance"][key]
        if isinstance(expected, dict):
            if isinstance(next(iter(expected.values())), dict):
                expected = {f"{_bare(r)}: {k}": v for r in expected for k, v in expected[r].items()}
            labels = [re.sub(r"\[T\.(.*)\]", r"\1", str(label)) for label in found.index]
            wanted = [label.replace("(Intercept)", "Intercept") for label in expected]
            assert sorted(labels) == sorted(wanted)
            found, expected = found.set_axis(labels).loc[wanted], list(expected.values())
        np.testing.assert_allclose(
            np.asarray(found, dtype=float), expected, err_msg=key, **tolerance
        )


def _bare(response):
    return re.sub(r"log\((.*)\)", r"\1", response)
