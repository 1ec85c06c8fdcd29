"""The second process in which a command samples."""

import os
import sys
import time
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
        first, length, second = map(helper.start, (os.getpid, partial(len, "abc"), os.getpid))
        assert second() == first() != os.getpid() == helper.start(lambda: os.getpid())()
        assert length() == 3
    assert not helper.is_waiting()
    assert helper.start(os.getpid)() == os.getpid()
    with helper.standing_by("no_such_module"):
        assert helper.start(os.getpid)() == helper.start(os.getpid)() == os.getpid()
    with helper.standing_by("this"), pytest.raises(ValueError, match="'one'"):
        helper.start(partial(int, "one"))()


def test_work_that_nobody_waits_for_is_stopped():
    with helper.standing_by("this"):
        pid = helper.start(os.getpid)()
        helper.start(partial(time.sleep, 3600))
        helper.start(partial(len, bytes(1 << 20)))
    with pytest.raises(OSError):
        os.kill(pid, 0)


@pytest.mark.pymc
def test_the_draws_are_the_same_with_a_helper(tmp_path, monkeypatch):
    bayessae.datasets.iowa()[0].to_csv(tmp_path / "iowa.csv", index=False)
    model = bayessae.NestedError("corn ~ corn_pixels", tmp_path / "iowa.csv", area="county")
    alone = bayessae.fit(model, draws=100, seed=1).summary()
    monkeypatch.setattr("nutpie.sample", None)  # Only the other process can sample now.
    with helper.standing_by("this"):
        pd.testing.assert_frame_equal(bayessae.fit(model, draws=100, seed=1).summary(), alone)
