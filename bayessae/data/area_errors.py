"""Direct estimates and their sampling covariances, taken to the model's scale."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayessae.data import cleaning, columns
from bayessae.data.files.tables import Table
from bayessae.data.responses import Response, Responses
from bayessae.data.roles import Roles
from bayessae.errors import InputError, counted, listing
from bayessae.numerics.arrays import Array, diagonal, outer
from bayessae.scales import Proportion

_NEARLY_SINGULAR = 1e-9


def on_model_scale(
    frame: pd.DataFrame, responses: Responses, roles: Roles, table: Table, notes: list[str]
) -> tuple[Array, Array]:
    """The estimates (n, r) and their covariances (n, r, r), with placeholders for missing ones."""
    names = roles.covariance or ((roles.variance,),)
    seen = frame[responses.names].notna().to_numpy()
    y, variances = np.empty(seen.shape), np.ones(seen.shape)
    for k, response in enumerate(responses):
        rows = seen[:, k]
        y[rows, k], variances[rows, k] = _of_response(
            frame[rows], response, names[k][k], roles, table, notes
        )
        y[~rows, k] = y[rows, k].mean()
    covariance = _correlations(frame, seen, roles, table) * outer(np.sqrt(variances))
    covariance[:, range(len(responses)), range(len(responses))] = variances
    return y, covariance


def _of_response(
    frame: pd.DataFrame,
    response: Response,
    column: str | None,
    roles: Roles,
    table: Table,
    notes: list[str],
) -> tuple[Array, Array]:
    scale, y = response.transform, response.modelled(frame, table.name)
    if not isinstance(scale, Proportion):
        if column is None:
            raise InputError(
                f"effective_size= serves arcsine({response.name}) and logit({response.name}). On "
                "any other scale, give variance=."
            )
        variances, wrong = _variances(frame, response.name, column, table)
        _refuse(frame, wrong, variances, column, roles, "Give a smoothed variance")
        return y, variances * response.variance_ratio(y)
    p = response.values(frame, table.name)
    if column is None:
        size = columns.positive(frame[roles.effective_size], table.name, "effective sizes")
    else:
        size = _effective_sizes(frame, p, response.name, column, roles, table, notes)
    return scale.of_estimates(p, size)


def _variances(
    frame: pd.DataFrame, response: str, column: str, table: Table
) -> tuple[Array, Array]:
    """The column, and which of its values cannot serve."""
    variances = columns.numbers(frame[column], table.name)
    wrong = ~(variances > 0)
    if not table.is_saved:
        wrong |= cleaning.negligible(variances, frame[response].to_numpy(dtype=float))
    return variances, wrong


def _refuse(
    frame: pd.DataFrame, wrong: Array, variances: Array, column: str, roles: Roles, remedy: str
) -> None:
    if wrong.any():
        tiny = (
            "One as small as rounding error counts as zero. "
            if (variances[wrong] > 0).any()
            else ""
        )
        raise InputError(
            f"The sampling variance {column!r} is zero, negative or missing beside a direct "
            f"estimate in areas {listing(frame[roles.area][wrong].unique())}. {tiny}{remedy}, or "
            "blank the estimate to get a model prediction. FayHerriot.from_survey smooths the "
            "variances of a survey's records."
        )


def _effective_sizes(
    frame: pd.DataFrame,
    p: Array,
    name: str,
    column: str,
    roles: Roles,
    table: Table,
    notes: list[str],
) -> Array:
    """p(1 − p) over the variance. At 0 and 1 that is zero, so the other areas must help."""
    variances, wrong = _variances(frame, name, column, table)
    edge = (p == 0) | (p == 1)
    by_sample = edge & (roles.sample_size is not None and not edge.all()) & ~(variances < 0)
    _refuse(
        frame, wrong & ~by_sample, variances, column, roles, "Give effective_size= in its place"
    )
    size = np.divide(p * (1 - p), variances, out=np.zeros(len(p)), where=~wrong)
    if by_sample.any():
        sampled = columns.positive(frame[roles.sample_size], table.name, "sample sizes")
        effect = np.mean(sampled[~edge] / size[~edge])
        size[edge], rule = sampled[edge] / effect, f"the others' mean design effect, {effect:.2f}"
    elif edge.any():
        if not 0 < (mean := p.mean()) < 1:
            raise InputError(f"Every estimate of {name!r} is {mean:g}, so there is nothing to fit.")
        size[edge], rule = mean * (1 - mean) / variances[edge], f"the mean proportion, {mean:.3g}"
    if edge.any():
        notes.append(
            f"For {counted(edge.sum(), 'estimate')} of exactly 0 or 1, the effective sample size "
            f"was worked out with {rule}."
        )
    return size


def _correlations(frame: pd.DataFrame, seen: Array, roles: Roles, table: Table) -> Array:
    """Of the sampling errors, (n, r, r). To first order they are the same on every scale."""
    r = seen.shape[1]
    if r == 1:
        return np.ones((len(frame), 1, 1))
    given = np.zeros((len(frame), r, r))
    for k, j in np.ndindex(r, r):
        if (name := roles.covariance[k][j]) is not None:
            given[:, k, j] = columns.numbers(frame[name], table.name)
    # A proportion of 0 or 1 may come without a variance, and then varies with nothing.
    varies = seen & (diagonal(given) > 0)
    given = np.where(outer(varies) & ~np.eye(r, dtype=bool), given, 0) / outer(
        np.sqrt(np.where(varies, diagonal(given), 1))
    ) + np.eye(r)
    areas = frame[roles.area]
    if (lacking := np.isnan(given).any(axis=(1, 2))).any():
        raise InputError(
            f"A sampling covariance is missing beside two direct estimates in areas "
            f"{listing(areas[lacking])}. Give 0 where their errors are independent."
        )
    if (wrong := np.linalg.eigvalsh(given)[:, 0] < _NEARLY_SINGULAR).any():
        raise InputError(
            f"The sampling covariances of areas {listing(areas[wrong])} imply a correlation of 1 "
            "or more. Check that the columns hold variances and covariances, in the order of the "
            "formulas. Those of very small samples need smoothing."
        )
    return given
