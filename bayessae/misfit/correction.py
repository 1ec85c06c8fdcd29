"""The step that corrects posterior draws and empirical best results for the model's misfit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayessae.errors import counted, listing, warn
from bayessae.indicators import Average, Indicator
from bayessae.indicators.quantiles import Quantile
from bayessae.misfit import constants
from bayessae.misfit.gaps import Gaps
from bayessae.misfit.odds import OddsTerm
from bayessae.misfit.rare import term_for_share
from bayessae.misfit.sampled import Sampled
from bayessae.misfit.spike import QuantileTerm
from bayessae.misfit.terms import NormalTerm, Term
from bayessae.misfit.twins import Fitted, Twins, twins_of
from bayessae.numerics.arrays import Array, diagonal, divide, outer
from bayessae.numerics.seeds import Opposed, stream
from bayessae.numerics.values import Values, normal_quantile
from bayessae.runtime.threads import in_order
from bayessae.targets.answers import Answer, Answers, covariance_of_draws
from bayessae.targets.target import Target

# The positions of the random streams. Indicators share theirs, so that rates at two lines move
# together, and no result depends on what else was asked for.
_OWN_STREAM, _REGIONAL_STREAM = 7, 8

Terms = dict[Indicator, list[Term]]  # One for each response.


def corrected(answers: Answers, fitted: Fitted, level: float, seed: int) -> Answers:
    """Averages are corrected by area, and regions then add those up.

    A region's quantile or Gini is no sum over its areas, so it is compared with its own sample.
    """
    twins = [twins_of(fitted, k) for k in range(len(fitted.model.survey.responses))]
    before, areas, area_terms = answers.areas, None, Terms()
    if before is not None:
        area_terms = _terms(before.target, list(before.values), twins)
        areas = _finished(before, _by_terms(before, area_terms, level, seed), area_terms, level)
    regions = {}
    for name, answer in answers.regions.items():
        terms = _terms(answer.target, [one for one in answer.values if not one.adds_up], twins)
        own = _by_terms(answer, terms, level, seed)
        for one in area_terms:
            if one.adds_up and one in answer.values and before and areas:
                terms[one] = area_terms[one]
                own[one] = _from_areas(answer, one, terms[one], before, areas, level, seed)
        regions[name] = _finished(answer, own, terms, level)
    return replace(answers, areas=areas, regions=regions).noting(*_notes(answers, area_terms))


def term_for(indicator: Indicator, gaps: Gaps, target: Target) -> Term:
    if isinstance(indicator, Quantile):
        return QuantileTerm(indicator, gaps, target)
    if target.survey.is_logistic:
        return OddsTerm(indicator.changed(is_share=True, in_units=False), gaps, target)
    if isinstance(indicator, Average) and indicator.is_share:
        return term_for_share(indicator, gaps, target)
    return NormalTerm(indicator, gaps, target)


def _terms(target: Target, indicators: list[Indicator], twins: list[Twins]) -> Terms:
    terms: Terms = {one: [] for one in indicators if one.can_be_corrected}
    if terms:
        sampled = Sampled(target)
        for gaps in (Gaps(one, sampled) for one in twins):
            for indicator, own in terms.items():
                own.append(term_for(indicator, gaps, target))
    return terms


def _stream(answer: Answer, seed: int, *position: int) -> np.random.Generator:
    """Where one subgroup lies above its area the others lie below, so their draws are opposed."""
    subgroup = answer.target.census.subgroup
    if subgroup is None:
        return stream(seed, *position)
    return Opposed(seed, position, subgroup.position, subgroup.siblings)


def _by_terms(answer: Answer, terms: Terms, level: float, seed: int) -> dict[Indicator, Values]:
    found = in_order(lambda one: _by_term(answer, one, terms[one], level, seed), terms)
    return dict(zip(terms, found, strict=True))


def _by_term(
    answer: Answer, indicator: Indicator, terms: list[Term], level: float, seed: int
) -> Values:
    """An indicator in the rows that its terms were made for."""
    parts = []
    for k, term in enumerate(terms):
        values = answer.values[indicator].column(k)
        if values.draws is not None:
            position = (k,) if indicator.is_mean else (k, 1)
            draws = term.correct_draws(values.draws, _stream(answer, seed, _OWN_STREAM, *position))
            parts.append(Values.of_draws(draws, level))
        elif answer.has_errors:
            parts.append(term.correct_values(values, level))
        else:
            parts.append(Values.without_error(term.correct_estimates(values.estimate)))
    return Values.stack(parts)


def _from_areas(
    answer: Answer,
    average: Indicator,
    terms: list[Term],
    areas_before: Answer,
    areas_after: Answer,
    level: float,
    seed: int,
) -> Values:
    """An average in regions, by the terms of their areas."""
    parts, regions = [], answer.target
    for k, term in enumerate(terms):
        if (draws := areas_after.values[average].column(k).draws) is not None:
            draws = term.regional_draws(regions, draws, _stream(answer, seed, _REGIONAL_STREAM, k))
            parts.append(Values.of_draws(draws, level))
        else:
            own, estimates = answer.values[average].column(k), areas_before.values[average].estimate
            parts.append(term.regional_values(regions, own, estimates[:, k], level))
    return Values.stack(parts)


def _finished(
    answer: Answer, values: dict[Indicator, Values], terms: Terms, level: float
) -> Answer:
    """With the corrected values, and all that goes with them."""
    covariance = answer.covariance
    for one, own in values.items():
        if one.is_mean and answer.is_symmetric:
            values[one] = Values.symmetric(own.estimate, own.mse, normal_quantile(level))
        if one.is_mean and covariance is not None:
            covariance = _corrected_covariance(covariance, own)
    found = {(one, k): term.found._asdict() for one in terms for k, term in enumerate(terms[one])}
    return answer.with_values(values, covariance=covariance, misfit=found)


def _corrected_covariance(covariance: Array, means: Values) -> Array:
    """Each response is corrected on its own, so a larger error adds to the diagonal alone."""
    if means.draws is not None:
        return covariance_of_draws(means.draws)
    kept = np.sqrt(np.minimum(divide(means.mse, diagonal(covariance)), 1))
    on_diagonal = np.eye(means.mse.shape[-1], dtype=bool)
    return np.where(on_diagonal, means.mse[..., None], covariance * outer(kept))


def _notes(answers: Answers, area_terms: Terms) -> list[str]:
    notes, levels = [], [answers.finest, *answers.regions.values()]
    indicators = dict.fromkeys(one for answer in levels for one in answer.values)
    if any(one.can_be_corrected for one in indicators):
        notes.append(
            "The estimates and intervals are corrected for the model's misfit to the survey "
            "(robust=True)."
        )
        if answers.finest.target.survey.roles.replicate_weights is not None:
            notes.append(
                "The correction uses the main weights, and not the replicate weights. It takes "
                "sampled units to be independent, unless the model names their PSUs or clusters."
            )
        if (answers.finest.target.unit_row < 0).any():
            notes.append(
                "The correction also learns from the sampled areas that the population lacks. It "
                "takes their sizes and covariates from the survey, so a census that held them "
                "would give slightly different results."
            )
    if own := [repr(one.name) for one in indicators if not one.can_be_corrected]:
        notes.append(
            warn(
                f"Your own indicator {listing(own)} is not corrected for misfit: its estimates "
                "and intervals rest on the model's normal errors, and ignore the weights. On "
                "real data such intervals are often too short. If it is a share, write it as a "
                "subclass of Average, which is corrected."
            )
        )
    used = {one.name: min(term.found.areas for term in terms) for one, terms in area_terms.items()}
    if used and (fewest := min(used.values())) < constants.FEW_AREAS:
        notes.append(
            warn(
                f"The correction of {min(used, key=used.__getitem__)!r} rests on "
                f"{counted(fewest, 'area')}, too few to show how well the model fits. So it "
                "mostly widens the intervals by a usual amount, and may leave a bias. An area "
                "needs three sampled units to count: use larger areas if you can."
            )
        )
    return notes
