"""Programs written against a release run unchanged, and give the same numbers."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from released import calls, calls_0_2, calls_0_3, tight
from support.manual import blocks, run_page
from support.marks import partly_slow

HERE, ROOT = Path(__file__).parent, Path(__file__).parents[2]
NUMBERS = {
    name: values
    for path in sorted(HERE.glob("numbers*.json"))
    for name, values in json.loads(path.read_text()).items()
}
TIGHT = json.loads((HERE / "tight_0_3.json").read_text())
SHORTER, MOVED = 0.2, 0.25  # What every one of those must notice: a share, and standard errors.
# A page whose code the manual still has is run by the manual's own tests.
CURRENT = [blocks(page) for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]]
PAGES = [page for page in sorted(HERE.glob("manual*/*.txt")) if blocks(page) not in CURRENT]
LONG = ("pymc", "research", "reference", "tutorial", "schools")
# The Monte Carlo errors of a mean, a standard deviation and the ends of a 95% interval, in
# standard errors times the root of the draws. A skewed distribution's ends vary more.
MONTE_CARLO = np.array([1, 1.5, 5, 5])


@pytest.fixture(scope="module")
def released_calls():
    """Each runs once, for both kinds of pin."""
    every = calls.calls() | calls_0_2.calls() | calls_0_3.calls()
    every |= {name: (None, call) for name, call in tight.further().items()}
    return {name: (draws, cache(call)) for name, (draws, call) in every.items()}


@pytest.mark.parametrize("name", NUMBERS)
def test_a_released_call_gives_its_released_numbers(name, released_calls):
    draws, call = released_calls[name]
    found, expected = call(), np.array(NUMBERS[name])
    if name.endswith("checks"):
        found = found[: len(expected)]  # Later releases add checks after these.
    if draws:
        allowed = 4 * np.sqrt(2 / draws) * MONTE_CARLO * expected[:, 1:2]
        assert (np.abs(found - expected) <= allowed + 1e-8 * np.abs(expected)).all()
    else:
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", TIGHT)
def test_a_simulated_result_is_within_its_measured_monte_carlo_error(name, released_calls):
    assert tight.departures(released_calls[name][1](), TIGHT[name]).max() < tight.ALLOWED


@pytest.mark.parametrize("name", TIGHT)
def test_those_pins_fail_for_short_intervals_small_errors_and_moved_estimates(name):
    estimate, se, lower, upper = np.array(TIGHT[name]["mean"]).T
    cut = SHORTER * (upper - lower) / 2
    for wrong in (
        [estimate, se, lower + cut, upper - cut],
        [estimate, (1 - SHORTER) * se, lower, upper],
        [estimate + MOVED * se, se, lower, upper],
    ):
        assert tight.departures(np.column_stack(wrong), TIGHT[name]).max() > tight.ALLOWED


@pytest.mark.parametrize(
    "page",
    partly_slow(PAGES, slow=[page for page in PAGES if page.stem in LONG]),
    ids=lambda page: f"{page.parent.name}-{page.stem}",
)
def test_the_code_of_the_released_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_page(page)) > 2
