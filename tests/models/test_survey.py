import pickle

import numpy as np
import pytest
from support.designs import example

import bayessae
import frequentist
from bayessae import EstimationWarning, InputError, Multivariate, NestedError, TwoFold

SAMPLE = example("two-fold").sample


def nested(formula, data=SAMPLE, **options):
    return NestedError(formula, data, **{"area": "area", **options})


def two_fold(data, formula="y ~ x"):
    return TwoFold(formula, data, area="area", cluster="cluster")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: nested("y ~ knid"), "no column 'knid'.*Did you mean 'kind'"),
        (lambda: nested("y ~ x", area="aera"), "Did you mean 'area'"),
        (
            lambda: nested("log(y) ~ x"),
            rf"undefined for {(SAMPLE['y'] <= 0).sum()} values.*log\(y \+ \d",
        ),
        (lambda: nested("y ~ x", logged="no"), "True or False"),
        (lambda: nested("kind ~ x"), "must hold numbers"),
        (lambda: nested("y ~ x", SAMPLE.assign(y=np.inf)), "infinite"),
        (
            lambda: nested("y ~ x + z + twice", SAMPLE.assign(twice=2 * SAMPLE["x"])),
            "twice.*x|x.*twice",
        ),
        (lambda: nested("log(w) ~ x", logged=True), "holds logarithms already"),
        (lambda: nested("y ~ x", SAMPLE.assign(y=SAMPLE["y"] + 900), logged=True), "Write log"),
        (lambda: nested("y ~ x", SAMPLE.assign(y=np.nan)), "No row"),
        (lambda: nested("y ~ x", SAMPLE.assign(y=3.0)), "constant"),
        (lambda: nested("y ~ x", SAMPLE.assign(area="one")), "cannot identify var_area"),
        (lambda: nested("y ~ x + area"), "cannot identify var_area"),
        (
            lambda: nested("y ~ x", SAMPLE.drop_duplicates("area")),
            "cannot identify var_area, var_error",
        ),
        (
            lambda: nested("y ~ x", SAMPLE.assign(y=SAMPLE.groupby("area")["y"].transform("mean"))),
            "within each area",
        ),
        (lambda: two_fold(SAMPLE.assign(cluster=1)), "cannot identify var_area, var_cluster"),
        (
            lambda: two_fold(SAMPLE.assign(cluster=SAMPLE.index)),
            "cannot identify var_cluster, var_error",
        ),
        (lambda: TwoFold("y ~ x", SAMPLE, area="area", cluster=None), "needs cluster="),
        (lambda: TwoFold("y ~ x", SAMPLE, area="area", cluster="area"), "two roles"),
        (lambda: Multivariate("y ~ x", SAMPLE, area="area"), "list of 1 to 10"),
        (
            lambda: Multivariate(["y ~ x", "w ~ y"], SAMPLE, area="area"),
            "both response and covariate",
        ),
        (
            lambda: Multivariate(["y ~ x", "w ~ z"], SAMPLE, area="area", common=["x"]),
            "common term 'x'",
        ),
        (
            lambda: Multivariate(["y ~ x", "w ~ x"], SAMPLE.assign(w=2 * SAMPLE["y"]), area="area"),
            "repeats another",
        ),
        (lambda: frequentist.fit("y ~ x"), "Expected a model"),
    ],
)
def test_bad_input_names_its_cause(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_the_suggested_shift_in_the_message_works():
    with pytest.raises(InputError) as error:
        nested("log(y) ~ x")
    shift = str(error.value).split("log(y + ")[1].split(")")[0]
    assert frequentist.fit(nested(f"log(y + {shift}) ~ x")).converged


def test_missing_values_are_dropped_and_counted_by_column():
    holes = SAMPLE.assign(
        y=SAMPLE["y"].mask(SAMPLE.index < 2), kind=SAMPLE["kind"].mask(SAMPLE.index.isin([1, 2, 3]))
    )
    with pytest.warns(EstimationWarning, match=r"Dropped 4 of .*\(y: 2, kind: 3\)") as caught:
        model = nested("y ~ kind", holes)
    assert caught[0].filename == __file__
    assert frequentist.fit(model).loglik == frequentist.fit(nested("y ~ kind", SAMPLE[4:])).loglik


def test_two_spellings_of_an_area_are_warned_of():
    with pytest.warns(EstimationWarning, match="'A002' and 'a002'|'a002' and 'A002'"):
        nested("y ~ x", SAMPLE.assign(area=SAMPLE["area"].mask(SAMPLE.index == 3, "A002")))


def test_cluster_codes_may_repeat_across_areas():
    unique = SAMPLE.assign(cluster=SAMPLE["area"] + SAMPLE["cluster"].astype(str))
    assert frequentist.fit(two_fold(unique)).loglik == pytest.approx(
        frequentist.fit(two_fold(SAMPLE)).loglik
    )


def test_a_model_is_immutable_and_can_be_sent_to_a_worker():
    sample = SAMPLE.copy()
    model = nested("y ~ x", sample)
    before = frequentist.direct(model, weights="w").table
    sample.loc[:, ["y", "w"]] = 1.0
    assert frequentist.direct(pickle.loads(pickle.dumps(model)), weights="w").table.equals(before)
    with pytest.raises(AttributeError):
        model.survey = None


def test_the_public_names_all_resolve():
    assert all(getattr(bayessae, name) is not None for name in dir(bayessae))
