"""From the arguments of `with_context` to a survey that has its context."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayessae.data.census.places import labels_of
from bayessae.data.census.population import Population, bind
from bayessae.data.context import MOST_COLUMNS, Context, Measures
from bayessae.data.context_sources.census_means import census_means
from bayessae.data.context_sources.covariate_table import covariate_table
from bayessae.data.context_sources.neighbourhoods import neighbourhoods
from bayessae.data.files.tables import Source
from bayessae.data.neighbours import Neighbours
from bayessae.data.observations import Survey
from bayessae.errors import InputError, listing


def read_context(
    survey: Survey,
    population: Population | Source | None,
    covariates: Source | None,
    neighbours: Neighbours | None,
    map_key: str | None,
) -> Survey:
    if survey.context is not None:
        raise InputError("The model has its context already. Give all of it in one call.")
    if population is None and covariates is None and neighbours is None:
        raise InputError("with_context needs a population, covariates= or neighbours=.")
    if map_key is not None and neighbours is None:
        raise InputError("map_key= names a property of a map, and cannot be used without one.")
    if population is not None and not survey.needs_population:
        raise InputError(
            "An area-level model has no units whose means a population could give. Pass the "
            "areas' columns as covariates=."
        )
    notes, measures, to_predict = list[str](), list[Measures](), None
    if population is not None or not survey.needs_population:
        census = bind(population, survey)
        to_predict = labels_of(census, survey)
        measures += census_means(survey, census, notes) if survey.needs_population else []
    if covariates is not None:
        measures.append(covariate_table(survey, covariates, notes))
    if neighbours is not None:
        measures.append(neighbourhoods(survey, to_predict, neighbours, map_key, notes))
    context = Context(measures, survey.group_labels)
    if to_predict is not None:
        context.at(to_predict)  # A place that lacks a row is refused now, and not after the fit.
    return replace(survey, context=context, notes=(*survey.notes, *notes, *_unused(context)))


def _unused(context: Context) -> list[str]:
    notes, blocks = [], {block.measures.name: block for block in context.blocks}
    for measures in (one for one in context.measures if not one.is_scaled):
        block = blocks.get(measures.name)
        varies = np.zeros(len(measures.columns), dtype=bool) if block is None else block.varies
        if not varies.all():
            notes.append(
                f"Of the context's {measures.in_words}, these are the same in all sampled places "
                f"and are not used: {listing(np.array(measures.columns)[~varies])}."
            )
        if varies.sum() > MOST_COLUMNS:
            notes.append(
                f"The context's {varies.sum():,} {measures.in_words} enter through their first "
                f"{MOST_COLUMNS} principal components."
            )
    return notes
