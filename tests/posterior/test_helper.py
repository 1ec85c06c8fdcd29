"""The second process in which a command samples."""

import os
import sys
from functools import partial

import pandas as pd
import pytest

import bayessae
from bayessae.runtime import helper


@pytest.fixture(autouse=True)
def two_cores_and_a_module_to_load(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    monkeypatch.delitem(sys.modules, "this", raising=False)  # It prints when imported.


def test_the_helper_works_and_a_failure_is_met_here():
    with helper.standing_by("this"):
        first, second = (helper.call(os.getpid) for _ in range(2))
        assert first == second != os.getpid() == helper.call(lambda: os.getpid())
    assert not helper.is_waiting()
    done = []
    assert helper.call(partial(len, done), meanwhile=partial(done.append, 1)) == 1
    with helper.standing_by("no_such_module"):
        assert helper.call(os.getpid) == os.getpid()
    with helper.standing_by("this"), pytest.raises(ValueError, match="'one'"):
        helper.call(partial(int, "one"))


@pytest.mark.pymc
def test_the_draws_are_the_same_with_a_helper(tmp_path, monkeypatch):
    bayessae.datasets.iowa()[0].to_csv(tmp_path / "iowa.csv", index=False)
    model = bayessae.NestedError("corn ~ corn_pixels", tmp_path / "iowa.csv", area="county")
    alone = bayessae.fit(model, draws=100, seed=1).summary()
    monkeypatch.setattr("nutpie.sample", None)  # Only the other process can sample now.
    with helper.standing_by("this"):
        pd.testing.assert_frame_equal(bayessae.fit(model, draws=100, seed=1).summary(), alone)
