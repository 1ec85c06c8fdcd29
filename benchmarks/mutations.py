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
_RARE_TESTS = ("tests/prediction/test_rare_poverty.py",)
# By file: the tests to run, and pairs of the right code and a wrong one.
_BREAKS = {
    "frequentist/bootstrap.py": (_BOOTSTRAP_TESTS, [
        ("(first, SECOND_LEVEL_DRAWS,", "(self._base, SECOND_LEVEL_DRAWS * len(first.y),"),
        ('return mean["squares 1"]', 'return 0.97 * mean["squares 1"]'),
        ('mean["squares 1"] - mean["squares 2"]', 'mean["squares 2"] - mean["squares 1"]'),
        ('m1 + m2, m1 - mean["m1 1"]', 'm1, m1 - mean["m1 1"]'),
        ('3 * mean["m1 1"] + mean["m1 2"]', '2 * mean["m1 1"]'),
        ("np.exp(np.minimum(ratio, 0))", "1"),
        ("mse.first_order(predictor)}", "mse.first_order(self._base).repeat(len(predictor.y), 0)}"),
        ("effects[ok], y[ok]", "effects[ok][::-1], y[ok]"),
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
    "frequentist/predictors/closed_form.py": (_FORMULA_TESTS, [
        (" + predictor.unit_weights(shares) * errors", ""),
        (" + target.pairs_by_row(within)", ""),
    ]),
    "frequentist/predictors/base.py": (_FORMULA_TESTS, [
        ("bias + 0.5 * drift", "bias"),
        ("_dot(self.delta, self._borrowed) + ", ""),
        (" + 0.5 * self.covariance_trace()", ""),
        (" + offset[..., -2:].sum(axis=-1)", ""),
    ]),
    "frequentist/intervals.py": (_FORMULA_TESTS, [
        ("ndtri((1 + level) / 2)", "ndtri(level)"),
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
    "bayessae/prediction/pooling.py": (("tests/prediction/test_large_censuses.py",), [
        ("cluster / 2 + ", ""),
        ("return cluster * squares,", "return cluster * cubes,"),
        ("excess * (squares + with_errors)", "excess * cubes"),
    ]),
    "bayessae/prediction/counts.py": (_PUBLISHING_TESTS, [("mse * factor**2", "mse * factor")]),
    "bayessae/prediction/benchmark.py": (_PUBLISHING_TESTS, [
        ("self._is_rate * (own - 1)", "0 * (own - 1)"),
    ]),
    "bayessae/direct/lines.py": (_PUBLISHING_TESTS, [("(values, weights))", "(values, None))")]),
    "frequentist/goodness.py": (("tests/prediction/test_before_the_fit.py",), [
        ("deviance -= 2 *", "deviance -= 0 *"),
        ("deviance + 2 * count", "deviance + count"),
        ("fixed + effects + diagonal", "fixed + diagonal"),
    ]),
    "bayessae/prediction/misfit/counted_gaps.py": (_RARE_TESTS, [
        ("(trials - events)[:, None]", "0 * trials[:, None]"),
        ("chance / self._evidence(tau) @", "chance * self._evidence(tau) @"),
        ("self._likelihood[:, chance > 0] *", "self._likelihood[:, chance > 0] ** 0.5 *"),
    ]),
    "bayessae/prediction/misfit/rare.py": (_RARE_TESTS, [
        ("poor.min() < few", "False"),
        ("n - poor.max() < few", "False"),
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
        for name in sys.argv[1:] or _BREAKS:
            tests, breaks = _BREAKS[name]
            source = (path := folder / name).read_text("utf-8")
            for right, wrong in breaks:
                if source.count(right) != 1:
                    sys.exit(f"{name} must hold {right!r} exactly once.")
                path.write_text(source.replace(right, wrong), "utf-8")
                caught.append(_first_failure(folder, tests))
                print(f"{name}: {right.strip()} -> {caught[-1] or 'NOT CAUGHT'}", flush=True)
            path.write_text(source, "utf-8")
    print(f"The tests caught {sum(map(bool, caught))} of {len(caught)} breaks.")
    sys.exit(not all(caught))


if __name__ == "__main__":
    main()
