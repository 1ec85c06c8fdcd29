"""Replicate weights are judged against their declaration, and calibration changes no design."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from support.monte_carlo import assert_mean
from support.replicates import DECLARED, declared_as, model_with, replicated

import bayessae
import comparisons
import frequentist
from bayessae import InputError, ReplicateWeights
from bayessae.direct.estimators import DomainEstimator
from bayessae.errors import Rank, ranked

pytestmark = pytest.mark.filterwarnings("ignore::bayessae.EstimationWarning")
PUBLISHED = {kind: replicated(kind, calibrated=True, rounded=True) for kind in DECLARED}
# These give the same variances.
ALIKE = [{"brr", "bootstrap"}, {"fay 0.5", "sdr"}, {"jk1", "jk2"}]
OTHER_WEIGHT = np.random.default_rng(0).lognormal(-0.08, 0.4, len(PUBLISHED["brr"]))


def _wrong(result):
    return [note for note in ranked(result.notes) if note.rank == Rank.WRONG]


def _objection(survey, replicates):
    try:
        return " ".join(f"Warned: {note}" for note in _wrong(model_with(survey, replicates)))
    except InputError as error:
        return f"Refused: {error}"


def _columns(survey):
    return survey.filter(regex=r"^r\d")


@pytest.mark.parametrize("kind", DECLARED)
def test_sound_sets_pass(kind):
    certain = 1.0 * (np.arange(30) % 5 < 3)
    for survey in (
        PUBLISHED[kind],
        PUBLISHED[kind].query("stratum < 4"),
        replicated(kind, drawn=0.25),
        replicated(kind, drawn=np.linspace(0, 0.9, 30), rounded=True),
        replicated(kind, drawn=certain, calibrated=True),
    ):
        model = model_with(survey, declared_as(kind, survey))
        assert not _wrong(frequentist.direct(model, indicators="total", by="all"))


def test_negative_weights_and_paired_jackknives_pass():
    survey = PUBLISHED["sdr"].copy()
    survey.loc[[3, 80, 200, 410], "r7"] = [-2, -11, -1, -30]
    assert not _objection(survey, ReplicateWeights("r*", "sdr"))
    assert not _objection(PUBLISHED["jk2"], ReplicateWeights("r*", "jk1", scale=1))


@pytest.mark.parametrize("kind", DECLARED)
def test_any_other_method_is_refused_or_doubted(kind):
    survey = PUBLISHED[kind]
    for other in DECLARED:
        if other != kind and {kind, other} not in ALIKE:
            assert "Declared as" in _objection(survey, declared_as(other, survey)), other


@pytest.mark.parametrize(
    ("kind", "declared", "message"),
    [
        ("jk1", "brr", "Refused.*like a jackknife"),
        ("brr", "fay 0.5", "Refused.*about 2 times.*like 'brr'"),
        ("fay 0.3", "brr", "Warned.*finite-population.*rho=0.[23]"),
        ("mean bootstrap", "bootstrap", r"Refused.*scale=0\.2"),
        ("jk2", "jkn", "Warned.*of 1 if each pair"),
    ],
)
def test_the_likely_method_is_named(kind, declared, message):
    survey = PUBLISHED[kind]
    assert pd.Series(_objection(survey, declared_as(declared, survey))).str.match(message)[0]


def _with_cells(value, rows, columns):
    def change(survey):
        changed = survey.copy()
        changed.loc[rows, columns or _columns(survey).columns] = value
        return changed

    return change


def _with_households(survey):
    return survey.join(_columns(survey).mul(OTHER_WEIGHT, axis=0).add_prefix("rh"))


def _as_factors(survey):
    factors = _columns(survey).div(survey["w"], axis=0)
    return survey.assign(**factors, w=survey["w"] / survey["w"].mean())


FAULTS = {
    "Refused.* r0 cannot be a replicate": [
        lambda survey: survey.assign(r0=1),
        lambda survey: survey.assign(r0=survey["psu"] % 2),
        lambda survey: survey.assign(r0=survey.index + 10**6),
        lambda survey: survey.assign(r0=survey.index % 200),
    ],
    "Refused.* r0 is a copy": [lambda survey: survey.assign(r0=survey["w"])],
    ".*r_base": [lambda survey: survey.assign(r_base=survey["w"] * OTHER_WEIGHT**0.3)],
    "Refused.*named in more than one way": [_with_households],
    "Refused.*they are factors": [_as_factors],
    ".*not centred on the main weights": [
        lambda survey: survey.assign(w=survey["w"] * OTHER_WEIGHT),
        lambda survey: survey.assign(w=survey["w"] * np.where(survey["y"] > 100, 1.08, 0.92)),
    ],
    "Refused: In row 5 .* r3 hold 999999": [_with_cells(999999, [4], ["r3"])],
    "Warned: In rows 5, 51.* looks like a code": [
        _with_cells(-9, [4, 50, 77], ["r3"]),
        _with_cells(0, [4, 50], None),
    ],
}


@pytest.mark.parametrize(("kind", "message"), [*itertools.product(["fay 0.5", "jk1"], FAULTS)])
def test_columns_that_are_not_replicates_are_named(kind, message):
    for change in FAULTS[message]:
        survey = change(PUBLISHED[kind])
        assert pd.Series(_objection(survey, declared_as(kind, survey))).str.match(message)[0]


def test_a_jackknife_needs_all_its_columns():
    assert "seem to be missing" in _objection(PUBLISHED["jk1"], ReplicateWeights("r[1-4]*", "jk1"))


def test_rscales_that_are_wrong_for_some_strata_are_doubted():
    replicates = ReplicateWeights("r*", "jkn", rscales=[0.8] * 10 + [0.5] * 50)
    assert "Warned: Declared as 'jkn'" in _objection(PUBLISHED["jkn"], replicates)


def test_replicates_on_another_scale_spoil_only_totals():
    survey = PUBLISHED["sdr"].assign(w=lambda survey: 1.05 * survey["w"])
    model = model_with(survey, ReplicateWeights("r*", "sdr"))
    assert not _wrong(frequentist.direct(model))
    assert "inflates" in _wrong(frequentist.direct(model, indicators="total"))[0]


def _from_survey(survey, **design):
    areas = survey[["area"]].drop_duplicates()
    return bayessae.FayHerriot.from_survey(
        "y ~ 1", survey, areas, area="area", weights="w", **design
    )


def test_a_doubt_reaches_every_result_and_the_verdict():
    survey, replicates = PUBLISHED["fay 0.3"], ReplicateWeights("r*", "brr")
    of_areas = _from_survey(survey, replicate_weights=replicates)
    comparison = comparisons.compare(of_areas, engine="exact", draws=50, seed=1)
    for result in (
        frequentist.direct(model_with(survey, replicates)),
        *comparison.estimates.values(),
    ):
        assert "Declared as 'brr'" in _wrong(result)[0]
    assert str(comparison.verdict) == "caution"
    validation = comparisons.validate(of_areas, folds=2, seed=1)
    assert "Declared as 'brr'" in _wrong(validation)[0]


def test_a_saved_posterior_opens_whatever_its_replicates(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("bayessae.data.survey.check_replicates", lambda *_: [])
        model = model_with(PUBLISHED["jk1"], ReplicateWeights("r*", "brr"))
    bayessae.fit(model, engine="exact", draws=50, seed=1).save(tmp_path / "posterior.nc")
    with warnings.catch_warnings(action="error", category=bayessae.EstimationWarning):
        loaded = bayessae.load(tmp_path / "posterior.nc").model
    pd.testing.assert_frame_equal(*(frequentist.direct(m).table for m in (loaded, model)))
    assert "like a jackknife" in _wrong(frequentist.direct(loaded))[0]


@pytest.mark.parametrize("kind", DECLARED)
def test_calibration_and_rounding_add_no_degrees_of_freedom(kind):
    """Areas have one PSU, a whole stratum, or two strata."""

    def direct(survey):
        area = np.select(
            [survey["psu"] < 12, survey["psu"] < 36],
            [survey["psu"], 100 + survey["stratum"]],
            200 + survey["area"],
        )
        return frequentist.direct(
            model_with(survey.assign(area=area), declared_as(kind, survey))
        ).table

    plain, calibrated = direct(replicated(kind)), direct(PUBLISHED[kind])
    assert calibrated["df"].tolist() == plain["df"].tolist()
    assert calibrated["se"].isna().tolist() == (calibrated["area"] < 12).tolist()


@pytest.mark.parametrize("kind", DECLARED)
@pytest.mark.parametrize("psus", ["of one stratum", "of two strata"])
def test_from_survey_has_unbiased_variances_for_two_psus_an_area(kind, psus):
    survey, rng = replicated(kind, size=6), np.random.default_rng(1)
    survey["area"] = (
        survey["stratum"] if psus == "of one stratum" else (survey["psu"] + 1) % 60 // 2
    )
    # Each copy of the design has areas of its own, so one fit averages many samples.
    copies = pd.concat([survey.assign(area=survey["area"] + 30 * k) for k in range(40)])
    copies["y"] = rng.normal(size=len(copies))
    estimator = _estimator(model_with(copies, declared_as(kind, survey)))
    unbiased = estimator.mean(estimator.y).mse / estimator.domains.shortfall
    assert_mean(unbiased * estimator.effective_size, 1)


def _estimator(model):
    design = model.survey.sampling
    return DomainEstimator(model.survey, 0, design.area, len(design.areas))


def test_a_jackknife_gives_from_survey_the_variances_of_its_psus():
    survey = replicated("jk1", strata=100, size=5).assign(area=lambda survey: survey["stratum"])
    survey = survey.assign(**_columns(survey).div(survey["w"], axis=0) * 100, w=100)
    ours = _from_survey(survey, replicate_weights=ReplicateWeights("r*", "jk1"))
    theirs = _from_survey(survey, psu="psu")
    np.testing.assert_allclose(ours.survey.sampling_variance, theirs.survey.sampling_variance, 0.02)
