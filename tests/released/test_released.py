"""Programs written against release e8f68bf run unchanged, and give the same numbers."""

import json
from pathlib import Path

import numpy as np
import pytest
from released.calls import calls
from support.manual import run_page

HERE = Path(__file__).parent
NUMBERS = json.loads((HERE / "numbers.json").read_text())
# The Monte Carlo errors of a mean, a standard deviation and the ends of a 95% interval, in
# standard errors times the root of the draws. A skewed distribution's ends vary more.
MONTE_CARLO = np.array([1, 1.5, 5, 5])


@pytest.fixture(scope="module")
def released_calls():
    return calls()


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


@pytest.mark.parametrize("page", sorted(HERE.glob("manual/*.txt")), ids=lambda page: page.stem)
def test_the_code_of_the_released_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_page(page)) > 2
