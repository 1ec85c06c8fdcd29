"""Break formulas in turn, in a copy of the project, and see that a test fails.

Run it as `make mutations`, with `ONLY=path` for one file's. It exits with an error if any break
goes unnoticed.
"""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.pages import ROOT

_BOOTSTRAP_TESTS = ("tests/eb/test_bootstrap_replay.py",)
_FORMULA_TESTS = ("tests/eb/test_pinned.py", "tests/eb/test_dense.py")
_RATE_TESTS = ("tests/models/test_rates.py",)
_SPATIAL_TESTS = ("tests/models/test_spatial.py",)
_PUBLISHING_TESTS = ("tests/prediction/test_publishing.py",)
_MISFIT_TESTS = ("tests/prediction/test_misfit_steps.py", "tests/prediction/test_misfit.py")
_CONTEXT_TESTS = ("tests/models/test_context.py", "tests/together/test_context.py")
_VALIDATION_TESTS = ("tests/comparison/test_validate.py",)
_VERDICT_TESTS = ("tests/comparison/test_verdict.py",)
_LARGE_TESTS = ("tests/prediction/test_many_clusters.py",)
_SENSITIVITY_TESTS = ("tests/posterior/test_sensitivity.py",)
_RARE_TESTS = ("tests/prediction/test_rare_poverty.py",)
_GOODNESS_TESTS = ("tests/prediction/test_before_the_fit.py", "tests/comparison/test_choose.py")
_SHARES_TESTS = ("tests/shares/test_logistic_together.py",)
_DEPENDENCE_TESTS = ("tests/spoiled/test_dependence.py",)
_CODE_TESTS = ("tests/spoiled/test_codes_and_heaps.py",)
_TWICE_TESTS = ("tests/spoiled/test_counted_twice.py",)
# By file: the tests to run, and pairs of the right code and a wrong one.
BREAKS = {
    "bayessae/misfit/dependence.py": (_DEPENDENCE_TESTS, [
        ("(1 - outer.variance[member] / self.variance) / self.variance", "1 / self.variance"),
        ("between / df / (within / df_within)", "between / df"),
        ("gain**2 * added - ", "gain**2 * added / 4 - "),
        ("shared * (together - alone)", "shared * (together - alone) / 4"),
        ("0 if is_shown else 2", "0 if is_shown else -2"),
    ]),
    "bayessae/models/nested_structure.py": (_DEPENDENCE_TESTS, [
        ("[[1, 1, 0]] if", "[[1, 0.2, 0]] if"),
    ]),
    "bayessae/models/logistic/likelihood.py": (_DEPENDENCE_TESTS, [
        ("found[..., : self.depth]", "found[..., : self.levels]"),
    ]),
    "bayessae/data/screening/codes.py": (_CODE_TESTS, [
        ("if digits and (is_piled or is_apart)", "if digits"),
        ("pile >= least and areas >= _PILE", "False"),
        ("gap < _GROSS and", "False and"),
        (" and not is_usual", ""),
    ]),
    "bayessae/data/screening/heaps.py": (_CODE_TESTS, [
        ("_TIMES * near + _STANDARD_ERRORS * np.sqrt(near)", "1"),
        ("limit + _exponential(scale)", "limit + _exponential(scale / 3)"),
    ]),
    "bayessae/data/screening/repeats.py": (_TWICE_TESTS, [
        ("if is_quota or len", "if len"),
        ("(1 - within / overall)", "(1 - within / overall) / 4"),
    ]),
    "bayessae/data/census/size.py": (_TWICE_TESTS, [
        ("weights * is_covered", "weights"),
        ("units[np.unique(unit_area[unit_area >= 0])].sum()", "units.sum()"),
    ]),
    "frequentist/bootstrap.py": (_BOOTSTRAP_TESTS, [
        ("(first, SECOND_LEVEL_DRAWS,", "(self._base, SECOND_LEVEL_DRAWS * len(first.y),"),
        ('return mean["squares 1"]', 'return 0.97 * mean["squares 1"]'),
        ('mean["squares 1"] - mean["squares 2"]', 'mean["squares 2"] - mean["squares 1"]'),
        ('m1 + m2, m1 - mean["m1 1"]', 'm1, m1 - mean["m1 1"]'),
        ('3 * mean["m1 1"] + mean["m1 2"]', '2 * mean["m1 1"]'),
        ("np.exp(np.minimum(ratio, 0))", "1"),
        ("mse.first_order(predictor)}", "mse.first_order(self._base).repeat(len(predictor.y), 0)}"),
        ("effects[ok], law", "effects[ok][::-1], law"),
        ("scale.pivots(truth[..., 0])", "-scale.pivots(truth[..., 0])"),
        ("(guess - actual) ** 2", "(guess.mean(axis=0) - actual) ** 2"),
        ("divide(errors, others", "divide(-errors, others"),
    ]),
    "frequentist/other_indicators.py": (_BOOTSTRAP_TESTS, [
        ("np.sqrt(variance)[..., None], 1)", "1 + 0 * variance[..., None], 1)"),
    ]),
    "frequentist/mse.py": (_FORMULA_TESTS, [
        (" + own * errors)", ")"),
        ("row_bend), gram(", "row_bend), 0 * gram("),
        ("2 * self.g3", "self.g3"),
        (" - self.g11", ""),
        (" - self.g12", ""),
        ("self.g3 + self.offset", "self.g3"),
    ]),
    "frequentist/context_terms.py": (_CONTEXT_TESTS, [
        ("-0.5 * bends", "0 * bends"),
        ("(above - below) / (2 * _STEP)", "0"),
    ]),
    "bayessae/models/shrinkage/structure.py": (_CONTEXT_TESTS, [
        (" + times(groups.context.beyond, unknown)", ""),
        ("means - _times(self._design, coefficients)", "means"),
        ("self._within - self._plain.shrink(self._design[None])", "self._within[None]"),
    ]),
    "bayessae/models/shrinkage/variances.py": (_CONTEXT_TESTS, [
        ("0.5 / variance**2", "0.25 / variance**2"),
    ]),
    "bayessae/posterior/exact.py": (_CONTEXT_TESTS, [
        ("density - logsumexp(proposed, axis=0)", "density"),
    ]),
    "bayessae/posterior/observations.py": (("tests/posterior/test_arviz.py",), [
        ("new[name] + moves[name]", "moves[name]"),
        ("np.where(is_known, each, 0)", "np.where(is_known, 0, 0)"),
    ]),
    "bayessae/posterior/reweighting.py": (_SENSITIVITY_TESTS, [
        ("(power - 1) * density", "(1 - power) * density"),
        ("[every, 1.0 * inside]", "[every, every]"),
    ]),
    "bayessae/posterior/prior_model.py": (_SENSITIVITY_TESTS, [
        ("total = -0.5 * (((beta", "total = 0 * (((beta"),
    ]),
    "bayessae/integration/cell_moments.py": (("tests/posterior/test_own_models.py",), [
        ("cells.units * size**count", "cells.units**count * size"),
    ]),
    "bayessae/misfit/twins.py": (_MISFIT_TESTS, [
        ("self._error + self._cluster * survey.group_size[survey.group]", "np.ones(len(area))"),
        ("self.centre - self._area_means(modelled[1:])", "self.centre"),
        ("self.sd**2 - 2 * with_mean + self._noise", "self.sd**2 + 0 * with_mean"),
        ("self._noise / (self._noise + self._between)", "0"),
        ("z[2] = max(z[2], 0)", "z[0] = 0"),
        ("z[2] = max(z[2], 0)", "z[1] = 0"),
        ("z[2] = max(z[2], 0)", "z[2] = 0"),
    ]),
    "bayessae/misfit/sampled.py": (_MISFIT_TESTS, [
        ("np.maximum(weights - 1, 0.01)", "weights"),
        ("survey.sampling.in_persons(stands_for, self.units)", "stands_for"),
        ("survey.sampling.psu[self.units]", "self.units"),
    ]),
    "bayessae/misfit/gaps.py": (_MISFIT_TESTS, [
        ("(direct[0] - expected) / kept", "(direct[0] - expected)"),
        ("variance / kept**2", "variance"),
        ("sampled.has_enough &", "(sampled.count > 0) &"),
        (">= constants.FEWEST_EVENTS", "> 0"),
        ("np.where(used, inflation, 1)", "np.ones(len(used))"),
        ("totals - slope[sampled.psu_row] * held", "totals"),
    ]),
    "bayessae/misfit/smoothing.py": (_MISFIT_TESTS, [
        ("tau[:, None] ** 2 + inflation * model_variance", "tau[:, None] ** 2 + model_variance"),
        ("if prior.by_sample_size", "if False"),
        ("inverse @ spread @ inverse", "inverse"),
        (" * (1 - gain) + finite", " * (1 - gain)"),
        ("max(pooled, constants.LEAST_POOLED_RATIO)", "pooled"),
        ("np.maximum(own, constants.LEAST_OWN_RATIO * pooled)", "own"),
        ("(weight * pooled + found.df * found.inflation)", "(weight + found.df) * found.inflation"),
        ("rise > allowed", "False"),
        ("range(40)", "range(1)"),
        ("prior.odds_of_misfit * misfit", "misfit"),
        ("_standardised(level, used)])", "0 * level])"),
        ("residual=residual * used", "residual=0 * residual"),
    ]),
    "bayessae/misfit/terms.py": (_MISFIT_TESTS, [
        ("SCALE_IN_UNITS * gaps.twins.sd", "SCALE_IN_UNITS"),
        ("target.nonsampled / target.size", "np.ones(len(target.size))"),
        ("twins.sd) * variance / 2", "twins.sd) * 0"),
        ("self._share * self.smoothed.draw(len(draws), rng) - mean", "0 * draws"),
        (" / z**2 + variance)", " / z**2)"),
        (" + (moved - estimate) ** 2", ""),
        ("(lean**2 + noise)", "noise"),
        ("(lean**2 + noise)", "lean**2"),
        ("lean + self._lean_of_effects(row, parts)", "lean"),
        (" + shown * divide(unseen, unseen + in_sample)", ""),
        ("self.smoothed.moments(row, parts)[1] + ", ""),
    ]),
    "bayessae/misfit/spike.py": (_MISFIT_TESTS, [
        ("rng.random(draws.shape) < self._chance", "False"),
        ("floor + (1 - chance) * above", "floor + above"),
    ]),
    "frequentist/predictors/closed_form.py": (_FORMULA_TESTS, [
        (" + predictor.unit_weights(shares) * errors", ""),
        (" + predictor.setup.effects.pairs_by_row(within)", ""),
    ]),
    "frequentist/predictors/base.py": (_FORMULA_TESTS, [
        ("bias + 0.5 * drift", "bias"),
        ("_dot(self.delta, self._rotated(self._borrowed)) + ", ""),
        (" + 0.5 * self.covariance_trace()", ""),
        (" + offset[..., -2:].sum(axis=-1)", ""),
    ]),
    "frequentist/intervals.py": (_FORMULA_TESTS, [
        ("-self._curvature * self._g1 / 2", "0 * self._g1"),
        ("self._g1 if kubokawa else variance", "variance"),
        ("self._g1 if kubokawa else variance", "self._g1"),
    ]),
    "frequentist/prediction.py": (_FORMULA_TESTS, [("** (-2 / 3)", "** (-1 / 3)")]),
    "bayessae/results/derived.py": (_FORMULA_TESTS, [("(z**2 + 1) / 8", "(z**2 + 1) / 4")]),
    "bayessae/scales/proportions.py": (_RATE_TESTS, [
        ("1 / (4 * size)", "1 / (3.8 * size)"),
        ("np.exp(-2 * variance)", "np.exp(-variance)"),
        ("(size * p + 0.5) / (size + 1)", "(size * p + 1) / (size + 2)"),
    ]),
    "bayessae/direct/smoothing.py": (_RATE_TESTS, [
        ("variance = variance / shortfall", "variance = variance"),
        ("(p * (1 - p) + variance)", "(p * (1 - p))"),
        (" / direct.shortfall[used]", ""),
    ]),
    "bayessae/models/adjustments.py": (("tests/eb/test_adjusted.py",), [
        ("diagonal(relative).sum(axis=-1)", "diagonal(relative).sum(axis=-1) / 2"),
        ("(angle * (1 + total**2))", "(angle * (1 + total))"),
    ]),
    "bayessae/models/spatial/structure.py": (_SPATIAL_TESTS, [
        (" - dots(c, matrices.bend(c))", ""),
        ("2 * a * b", "a * b"),
        (" + np.sqrt(self.precision) * noise", ""),
        ("drawn, transposed=True", "drawn"),
    ]),
    "bayessae/integration/pooling.py": (_LARGE_TESTS, [
        ("np.log1p(squares * excess) / bend if bend else squares", "0 * squares"),
        ("suits & clusters.suit(poverty)", "suits"),
        ("lost <= SKEWNESS_TOLERANCE", "lost < np.inf"),
    ]),
    "bayessae/integration/distributions/response.py": (_LARGE_TESTS, [
        ("kind += is_pooled[bins.group]", "pass"),
    ]),
    "bayessae/integration/scatter.py": (_LARGE_TESTS, [
        ("own -= scaled[start:stop].T @ scaled[start:stop]", "pass"),
    ]),
    "bayessae/posterior/stand_in.py": (_LARGE_TESTS, [("<= TOLERANCE", "< np.inf")]),
    "bayessae/numerics/values.py": ((*_FORMULA_TESTS, *_PUBLISHING_TESTS), [
        ("ndtri((1 + level) / 2)", "ndtri(level)"),
        ("mse * factor**2", "mse * factor"),
    ]),
    "bayessae/request/scaling.py": (_PUBLISHING_TESTS, [
        ("with_odds_times(estimates, own)", "own * estimates"),
    ]),
    "bayessae/request/ordering.py": (("tests/together/test_independence.py",), [
        ("return found.with_values(values)", "return found"),
    ]),
    "bayessae/direct/lines.py": (_PUBLISHING_TESTS, [("else weights[used]", "else None")]),
    "frequentist/goodness.py": (_GOODNESS_TESTS, [
        ("deviance -= 2 *", "deviance -= 0 *"),
        ("deviance + 2 * count", "deviance + count"),
        ("fixed + effects + errors", "fixed + errors"),
    ]),
    "comparisons/validation/scores.py": (_VALIDATION_TESTS, [
        (" - d + 2 * covariance", " - d + covariance"),
        (" * (d - variance)", " * 0"),
        ("(unsampled - w) ** 2 - d", "(unsampled - w) ** 2"),
        (".clip(upper=_FULL_WEIGHT)", ""),
        ("np.sqrt(len(by_area))", "1"),
    ]),
    "comparisons/validation/yardstick.py": (_VALIDATION_TESTS, [
        ("(1 - of_psus) * divide", "divide"),
        ("(of_psus - of_units) * within.mse", "0"),
    ]),
    "comparisons/validation/folds.py": (_VALIDATION_TESTS, [
        ("area * (design.psu.max() + 1) + design.psu", "np.arange(len(area))"),
        ("left_out &= ", "_ = "),
    ]),
    "bayessae/data/census/subsample.py": (_VALIDATION_TESTS, [
        ("not census.observed or", "True or"),
        ("sampled=sampled[groups.sampled]", "sampled=0 * groups.sampled - 1"),
    ]),
    "comparisons/study/donors.py": (("tests/comparison/test_donors.py",), [
        ("survey.weights * parts[donor] / parts", "survey.weights"),
        ("values, chances, plain", "values, 1 + 0 * chances, plain"),
        ("cluster is not None and cluster != roles.area", "roles.cluster is not None"),
    ]),
    "bayessae/models/logistic/powers.py": (_SHARES_TESTS, [
        ("relative**2 @ squares / (relative @ squares)", "1"),
        ("np.bincount(group, weights**2))", "np.bincount(group, weights) ** 2)"),
    ]),
    "bayessae/models/logistic/importance.py": (("tests/shares/test_logistic_posterior.py",), [
        ("density - np.logaddexp.reduce(proposed)", "0 * density"),
    ]),
    "bayessae/request/subgroups.py": (("tests/shares/test_subgroups.py",), [
        ("if average.adds_up:", "if False:"),
    ]),
    "bayessae/results/atlas.py": (("tests/comparison/test_reader.py",), [
        ("shades[classes[at]]", "shades[classes[at - 1]]"),
    ]),
    "bayessae/misfit/coverage.py": (_VERDICT_TESTS, [
        ("(shown.values[one].lower <= draws) & ", ""),
    ]),
    "comparisons/verdict.py": (_VERDICT_TESTS, [
        ("_UNDERSTATED * claimed", "np.inf"),
        ("one.rank < Rank.MINOR", "one.rank < Rank.DOUBTFUL"),
    ]),
    "comparisons/choice/terms.py": (("tests/comparison/test_choose.py",), [
        ("gain - PRICE * len(own)", "gain"),
        ("Precision(model, fitted.phi).solve(z.T[..., None])[..., 0] @ z", "z.T @ z"),
    ]),
    "bayessae/misfit/counted_gaps.py": (_RARE_TESTS, [
        ("(trials - events)[:, None]", "0 * trials[:, None]"),
        ("chance / self._evidence(tau) @", "chance * self._evidence(tau) @"),
        ("self._likelihood[:, chance > 0] *", "self._likelihood[:, chance > 0] ** 0.5 *"),
    ]),
    "bayessae/misfit/rare.py": (_RARE_TESTS, [
        ("min(cases) < few", "False"),
        ("n - max(cases) < few", "False"),
        ("max(between, single)", "single"),
        ("events * kept", "events"),
        ("(1 + say * higher)", "(1 + higher)"),
        ("self._observed = target", "self._observed = 0 * target"),
    ]),
}  # fmt: skip


def _first_failure(folder: Path, tests: tuple[str, ...]) -> str | None:
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-qx", "--tb=no", "-m", "not slow", *tests],
        cwd=folder, capture_output=True, text=True,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    )  # fmt: skip
    if done.returncode not in (0, 1):
        sys.exit(done.stdout)
    return next(iter(re.findall(r"^FAILED (\S+)", done.stdout, re.MULTILINE)), None)


def main() -> None:
    caught = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "project")
        shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".*", "*.pyc"))
        for name in sys.argv[1:] or BREAKS:
            tests, breaks = BREAKS[name]
            source = (path := folder / name).read_text("utf-8")
            for right, wrong in breaks:
                path.write_text(source.replace(right, wrong), "utf-8")
                caught.append(_first_failure(folder, tests))
                print(f"{name}: {right.strip()} -> {caught[-1] or 'NOT CAUGHT'}", flush=True)
            path.write_text(source, "utf-8")
    print(f"The tests caught {sum(map(bool, caught))} of {len(caught)} breaks.")
    sys.exit(not all(caught))


if __name__ == "__main__":
    main()
