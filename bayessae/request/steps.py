"""What happens to a prediction before it is shown. Each step takes answers and gives answers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from bayessae.errors import muted
from bayessae.misfit.correction import corrected
from bayessae.misfit.coverage import expected_coverage
from bayessae.misfit.dependence import warn_of_psus, warn_of_regions
from bayessae.misfit.twins import Fitted
from bayessae.request.medians import at_medians
from bayessae.request.moving import shifted
from bayessae.request.ordering import in_order
from bayessae.request.request import WHOLE, Request
from bayessae.request.scaling import benchmarked
from bayessae.request.subgroups import adding_to_areas
from bayessae.targets.answers import Answers


def finished(request: Request, answers: Answers, fitted: Fitted, seed: int) -> Answers:
    """The same steps serve empirical best results, posterior draws and coverage studies."""
    predicted = answers
    if request.robust:
        answers = corrected(answers, fitted, request.level, seed)
    if request.checks_dependence and request.needs_errors:
        answers = answers.noting(*_of_dependence(request, fitted, predicted, answers))
    answers = adding_up(answers, request)
    if request.point == "median":
        answers = at_medians(answers)
    if request.benchmarks:
        answers = benchmarked(answers, request.benchmarks)
    answers = in_order(answers, fixed={one.indicator for one in request.benchmarks})
    if request.checks_coverage and not request.robust:
        shown, before = answers.at(request.finest), predicted.at(request.finest)
        found = expected_coverage(shown, before, fitted, request.level, seed)
        answers = replace(answers, coverage=found)
    return _with_subgroups(request, answers, fitted, seed) if request.subgroups else answers


def _of_dependence(
    request: Request, fitted: Fitted, predicted: Answers, shown: Answers
) -> Iterator[str]:
    for k in range(len(request.model.survey.responses)):
        yield from warn_of_psus(fitted, k, request.areas, request.level)
        for name, target in request.levels.items():
            if target.of_regions and len(target.keys) > 1:
                before, after = predicted.at(name), shown.at(name)
                yield from warn_of_regions(fitted, k, before, after, request.level)


def _with_subgroups(request: Request, answers: Answers, fitted: Fitted, seed: int) -> Answers:
    """Each takes the steps above, and is then made to agree with the finished areas."""
    pairs = zip(request.subgroups, answers.subgroups, strict=True)
    with muted():
        parts = [
            finished(replace(sub, point=request.point, checks_dependence=False), own, fitted, seed)
            for sub, own in pairs
        ]
    # Medians do not add up, unless a benchmark makes them.
    if answers.areas is not None and (request.point == "mean" or request.benchmarks):
        parts = [in_order(one, fixed=()) for one in adding_to_areas(request, answers.areas, parts)]
    return replace(answers, subgroups=tuple(parts))


def adding_up(answers: Answers, request: Request) -> Answers:
    """Where levels are shown together, a region's average is exactly that of its parts.

    In theory it is so already, and posterior draws of regions are sums. EB predicts each level on
    its own, by approximations that can differ in the fourth digit.
    """
    regions, parts = dict(answers.regions), answers.finest
    for name, answer in answers.regions.items():
        if request.lists_levels or name == WHOLE:
            sums = {
                one: answer.target.combine(parts.target, parts.values[one].estimate)
                for one, values in answer.values.items()
                if one.adds_up and values.draws is None
            }
            regions[name] = shifted(answer, sums)
    return replace(answers, regions=regions)
