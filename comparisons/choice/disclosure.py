"""What a written formula would have been warned of, or refused for, where `choose` went on."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping

import numpy as np

from bayessae.data.census.agreement import FAR_SHARE
from bayessae.data.census.population import Population, bind
from bayessae.data.screening.codes import codes_in
from bayessae.data.screening.tally import Tally
from bayessae.errors import Rank, listing, warn
from bayessae.models.base import Model
from bayessae.numerics.arrays import Array
from comparisons.choice.columns import ABSENT, CONSTANT, COPY, GAPS, IDENTIFIER, Candidate
from comparisons.choice.forms import Form

UNLIKE = "The two tables do not measure it alike"  # How the reason starts for such a column.
_REMEDIES = {
    UNLIKE: "which the survey and the population do not measure alike. Recoding them may make the "
    "estimates more precise: compare_covariates shows the difference.",
    GAPS: (
        "which a few rows of the population lack. The estimates may be more precise if you fill "
        "those in, or leave them out with Population(..., missing='drop')."
    ),
}
_KINDS = {IDENTIFIER: "identifiers", COPY: "copies of the response"}
_MOST_BY_CHANCE = 5  # The sampled units to expect in categories that a survey may miss by chance.


def of_left_out(reasons: Mapping[str, str]) -> Iterator[str]:
    """A model holds without a column, so none of these is a reason for caution."""
    told = {name for name, reason in reasons.items() if reason in (ABSENT, CONSTANT)}
    for start, ending in (_REMEDIES | _KINDS).items():
        names = [name for name, reason in reasons.items() if reason.startswith(start)]
        told, shown = told | set(names), listing(map(repr, names))
        if names and start in _KINDS:
            yield f"These columns look like {ending}, and are no covariates: {shown}."
        elif names:
            yield warn(f"The model does without {shown}, {ending}", Rank.MINOR)
    for name in (name for name in reasons if name not in told):
        yield warn(f"The model does without {name!r}. {reasons[name]}", Rank.MINOR)


def of_candidates(
    columns: Mapping[str, Candidate], forms: Mapping[str, Form | None], area: Array
) -> Iterator[str]:
    """Codes can hide a column's worth, and a category that the survey lacks has no coefficient."""
    for name, column in columns.items():
        form = forms.get(name)
        if form is None and not column.is_category:
            tally = Tally.of(column.values.to_numpy(dtype=float), area)
            if codes := codes_in(tally):
                yield warn(
                    f"The model does without {name!r}, in which the survey's "
                    f"{listing(f'{code:.15g}' for code in codes)} looks like a code for missing "
                    "values. With that blanked, the column may be of use.",
                    Rank.MINOR,
                )
        if form is not None and column.unseen and (counts := column.census.counts):
            share = np.sum([counts[label] for label in column.unseen]) / counts.total()
            yield warn(
                f"In {share:.2%} of the population's rows, {name!r} has a category that the survey "
                f"lacks: {listing(map(repr, column.unseen), 4)}. The column enters "
                f"{form.in_words}. Recode those rows if they belong to another category.",
                Rank.DOUBTFUL if share * len(area) > _MOST_BY_CHANCE else Rank.MINOR,
            )


def of_held(unheld: Model, census: Population) -> Iterator[str]:
    """`unheld` has, as they are, the columns that the chosen model holds within range."""
    # A copy, so that the population keeps its reading for the chosen model.
    for beyond in bind(copy.copy(census), unheld.survey).beyond:
        if beyond.warning:
            yield warn(
                f"{beyond.warning.partition(' Their predictions')[0]} The chosen model holds such "
                "values within that range by clip(). Check their coding.",
                Rank.WRONG if beyond.value > FAR_SHARE else Rank.MINOR,
                size=beyond.value,
            )
