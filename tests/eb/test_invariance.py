"""Row order, labels and units must not change an answer."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.designs import KINDS, example

import bayessae
import frequentist

VALUES = ["estimate", "mse", "lower", "upper"]
kinds, seeds = st.sampled_from(KINDS), st.integers(0, 2**31)


def answer(data, change=lambda frame: frame, **options):
    census = None if data.census is None else change(data.census)
    return frequentist.fit(data.model(change(data.sample))).predict(census, **options).table


@cache
def original(kind, log):
    data = example(kind, log=log, areas=20)
    return data, answer(data)


@settings(max_examples=25)
@given(kinds, st.booleans(), seeds)
def test_row_order(kind, log, seed):
    data, expected = original(kind, log)
    found = answer(data, lambda frame: frame.sample(frac=1, random_state=seed))
    assert found["area"].equals(expected["area"])
    np.testing.assert_allclose(found[VALUES], expected[VALUES], rtol=1e-7)


@settings(max_examples=25)
@given(
    kinds, st.permutations(range(20)), st.sampled_from([int, "Région {}".format, "{:05}".format])
)
def test_labels(kind, order, spell):
    data, expected = original(kind, True)
    names = {f"a{i:03}": spell(new) for i, new in enumerate(order)}

    def relabel(frame):
        frame = frame.assign(area=frame["area"].map(names))
        if "kind" in frame:
            frame = frame.assign(
                kind=frame["kind"].map({"p": "z", "q": "b"}), cluster=9 - frame["cluster"]
            )
        return frame

    found = answer(data, relabel)
    found = found.assign(area=found["area"].map({new: old for old, new in names.items()}))
    np.testing.assert_allclose(
        found.sort_values("area", kind="stable")[VALUES], expected[VALUES], rtol=1e-6
    )


@settings(max_examples=40)
@given(kinds, st.booleans(), st.floats(-6, 9), st.floats(-8, 8), st.floats(-1e3, 1e3))
def test_units(kind, log, y_power, x_power, origin):
    data, expected = original(kind, log)
    c = 10**y_power
    # The shared form ties the responses' scales together, so all must change alike.
    w = 1 if log and kind == "shared" else c

    def convert(frame):
        changes = {"y": c, "variance": c**2, "w": w}
        frame = frame.assign(
            **{name: frame[name] * by for name, by in changes.items() if name in frame}
        )
        return frame.assign(x=(frame["x"] + origin) * 10**x_power)

    scale = np.where(expected.get("response", expected["indicator"]) == "w", w, c)[:, None] ** [
        1,
        2,
        1,
        1,
    ]
    np.testing.assert_allclose(
        answer(data, convert)[VALUES] / scale, expected[VALUES], rtol=2e-5, atol=1e-6
    )


@pytest.mark.parametrize("c", [1e-6, 1e9])
@pytest.mark.parametrize(
    "method", ["reml", "ml", "prasad-rao", "fay-herriot", "fay-herriot-modified"]
)
def test_every_fay_herriot_estimator_scales(c, method):
    data = example("fay-herriot")
    scaled = data.sample.assign(y=c * data.sample["y"], variance=c**2 * data.sample["variance"])
    for options in (
        {"interval": "kubokawa"},
        {"mse": "double-bootstrap", "replicates": 20, "seed": 1},
    ):
        one, other = (
            frequentist.fit(data.model(s), method=method).predict(**options).table
            for s in (scaled, None)
        )
        np.testing.assert_allclose(one[VALUES] / [c, c**2, c, c], other[VALUES], rtol=1e-6)


@settings(max_examples=6)
@given(st.sampled_from(["nested", "fay-herriot"]), st.floats(-6, 9), seeds)
def test_a_seeded_posterior_is_free_of_order_and_units(kind, power, seed):
    data, c = example(kind), 10**power
    changed = data.sample.assign(
        y=c * data.sample["y"], variance=c**2 * data.sample.get("variance", 0)
    )
    one, other = (
        bayessae.fit(data.model(sample), engine="exact", seed=1).predict(data.census).table
        for sample in (changed.sample(frac=1, random_state=seed), None)
    )
    np.testing.assert_allclose(one[VALUES] / [c, c**2, c, c], other[VALUES], rtol=1e-4, atol=1e-5)
