"""The Gaussian likelihood of every model, compiled.

The data are rows of k values. Rows of one *pattern* share the k × k covariance
V = Σ_a φ_a B_a + D, and all rows are independent. The arrays are flat, pattern after pattern:

    layout (patterns, 2)   k, and the number of stored rows
    df (patterns,)         the number of independent rows that the stored ones stand for
    basis (Σ k², f + 1)    the entries of B_1 ... B_f, and of D in the last column
    x (values, p), y (values,)

Plain loops beat BLAS at these sizes, and their result does not depend on a thread count.
"""

from __future__ import annotations

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.compiled import compiled, part_of_kernel


@part_of_kernel
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@part_of_kernel
def _add_multiple(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@part_of_kernel
def _invert_root(matrix: Array, at: int, k: int) -> float:
    """Overwrite the lower triangle of a k × k block by L⁻¹, where LL' = it. Return log|LL'|."""
    logdet = 0.0
    for i in range(k):
        row = at + i * k
        for j in range(i + 1):
            value = matrix[row + j]
            for m in range(j):
                value -= matrix[row + m] * matrix[at + j * k + m]
            if j < i:
                matrix[row + j] = value * matrix[at + j * k + j]
            elif value > 0:
                logdet += np.log(value)
                matrix[row + i] = 1 / np.sqrt(value)
            else:
                return np.nan
    for i in range(k):
        row = at + i * k
        for j in range(i):
            value = 0.0
            for m in range(j, i):
                value -= matrix[row + m] * matrix[at + m * k + j]
            matrix[row + j] = value * matrix[row + i]
    return logdet


@part_of_kernel
def _whiteners(phi: Array, layout: Array, df: Array, basis: Array, out: Array) -> float:
    """Fill `out` with each pattern's L⁻¹, and return log|V| of all the data."""
    f = len(phi)
    logdet, at = 0.0, 0
    for pattern in range(len(df)):
        k = layout[pattern, 0]
        for i in range(k):
            for entry in range(at + i * k, at + i * k + i + 1):
                row = basis[entry]
                value = row[f]
                for a in range(f):
                    value += phi[a] * row[a]
                out[entry] = value
        logdet += df[pattern] * _invert_root(out, at, k)
        at += k * k
    return logdet


@part_of_kernel
def _add_score(
    middle: Array, whiten: Array, at: int, k: int, basis: Array, work: Array, score: Array
) -> None:
    """score_a += ½ tr(L⁻ᵀ middle L⁻¹ B_a)."""
    for i in range(k):
        for j in range(k):
            value = 0.0
            for m in range(j, k):
                value += middle[i * k + m] * whiten[at + m * k + j]
            work[i * k + j] = value
    for i in range(k):
        for j in range(k):
            value = 0.0
            for m in range(i, k):
                value += whiten[at + m * k + i] * work[m * k + j]
            for a in range(len(score)):
                score[a] += 0.5 * value * basis[at + i * k + j, a]


@compiled
def evaluate(
    phis: Array,
    layout: Array,
    df: Array,
    basis: Array,
    x: Array,
    ys: Array,
    restricted: bool,
    betas: Array,
    roots: Array,
    scores: Array,
    logliks: Array,
) -> None:
    """For each φ, the log likelihood less its constant at the best β; NaN outside the space.

    `ys` has one row for all, or one for each. Also fills each β (p,), each root (p²,) with the
    lower triangle of R where R'R = (X'V⁻¹X)⁻¹, and each score (f,) in φ unless those are empty.
    Every level of calls is optimised anew, so splitting this would slow the first run by seconds.
    """
    n, p = x.shape
    whiten, middle, work = np.empty(len(basis)), np.empty(len(basis)), np.empty(len(basis))
    # A row for each column of (X, y), so that the sums over values run along memory.
    white, moment = np.empty((p + 1, n)), np.empty(p)
    for b in range(len(phis)):
        phi, y, beta, root, score = phis[b], ys[b % len(ys)], betas[b], roots[b], scores[b]
        loglik = -0.5 * _whiteners(phi, layout, df, basis, whiten)

        at = first = 0
        for pattern in range(len(df)):
            k = layout[pattern, 0]
            for _ in range(layout[pattern, 1]):
                for i in range(k):
                    row = at + i * k
                    for c in range(p):
                        value = 0.0
                        for j in range(i + 1):
                            value += whiten[row + j] * x[first + j, c]
                        white[c, first + i] = value
                    value = 0.0
                    for j in range(i + 1):
                        value += whiten[row + j] * y[first + j]
                    white[p, first + i] = value
                first += k
            at += k * k

        for c in range(p):
            moment[c] = _dot(white[c], white[p])
            for d in range(p):
                root[c * p + d] = _dot(white[c], white[d]) if d <= c else 0.0
        logdet = _invert_root(root, 0, p)
        if restricted or np.isnan(logdet):
            loglik -= 0.5 * logdet
        for c in range(p):
            beta[c] = 0.0
        for c in range(p):
            value = 0.0
            for d in range(c + 1):
                value += root[c * p + d] * moment[d]
            for d in range(c + 1):
                beta[d] += root[c * p + d] * value

        for c in range(p):
            _add_multiple(white[p], -beta[c], white[c])
        loglik -= 0.5 * _dot(white[p], white[p])
        logliks[b] = loglik
        if len(score) == 0:
            continue

        # Residuals give the score of ML. REML adds the leverages, which ride along as p more rows.
        if restricted:
            for c in range(p - 1, -1, -1):
                for i in range(n):
                    white[c, i] *= root[c * p + c]
                for d in range(c):
                    _add_multiple(white[c], root[c * p + d], white[d])
        for a in range(len(score)):
            score[a] = 0.0
        at = first = 0
        for pattern in range(len(df)):
            k, rows = layout[pattern, 0], layout[pattern, 1]
            for i in range(k):
                for j in range(i + 1):
                    value = -df[pattern] if i == j else 0.0
                    for row in range(first, first + rows * k, k):
                        for c in range(0 if restricted else p, p + 1):
                            value += white[c, row + i] * white[c, row + j]
                    middle[i * k + j] = middle[j * k + i] = value
            _add_score(middle, whiten, at, k, basis, work, score)
            first += rows * k
            at += k * k


@compiled
def value_and_score(
    phi: Array, layout: Array, df: Array, basis: Array, x: Array, y: Array
) -> tuple[Array, Array]:
    """The restricted log likelihood less its constant, with no axis, and its gradient in φ."""
    f, p = len(phi), x.shape[1]
    value, found, score = np.empty(()), np.empty(1), np.empty((1, f))
    point, ys = np.empty((1, f)), np.empty((1, len(y)))
    for a in range(f):
        point[0, a] = phi[a]
    for i in range(len(y)):
        ys[0, i] = y[i]
    beta, root = np.empty((1, p)), np.empty((1, p * p))
    evaluate(point, layout, df, basis, x, ys, p > 0, beta, root, score, found)
    value[()] = -np.inf if np.isnan(found[0]) else found[0]
    return value, score[0]


@compiled
def hessian(phi: Array, layout: Array, df: Array, basis: Array, x: Array, y: Array) -> Array:
    """Central differences of the exact gradient, good to about seven digits.

    Each step is about a ten-thousandth of a standard error, which makes it free of units.
    """
    f = len(phi)
    point, out = phi.copy(), np.zeros((f, f))
    for a in range(f):
        # The information, as if the values of a row were uncorrelated.
        fisher, at = 0.0, 0
        for pattern in range(len(df)):
            k = layout[pattern, 0]
            for i in range(k):
                for j in range(k):
                    one, other = basis[at + i * k + i], basis[at + j * k + j]
                    variances = (_dot(phi, one) + one[f]) * (_dot(phi, other) + other[f])
                    fisher += df[pattern] * basis[at + i * k + j, a] ** 2 / variances
            at += k * k
        if fisher > 0:
            for step in (-1e-4 / np.sqrt(fisher), 1e-4 / np.sqrt(fisher)):
                point[a] = phi[a] + step
                score = value_and_score(point, layout, df, basis, x, y)[1]
                for b in range(f):
                    out[a, b] += score[b] / (4 * step)
                    out[b, a] += score[b] / (4 * step)
            point[a] = phi[a]
    return out
