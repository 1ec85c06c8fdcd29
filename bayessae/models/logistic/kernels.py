"""One area's effects at a time, compiled: their mode, the integral over them, and draws.

The area's effect is σv z and a cluster's is σu w, with z and w standard normal. So nothing breaks
where a variance is zero, and the nested error model is the case σu = 0.

Each cell has its `odds` without the effects, and its `trials`. Group j has the cells from `ends[j]`
to `ends[j + 1]`, with `cases[j]` in all, and `area_ends` gives each area's groups in the same way.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.compiled import compiled, part_of_kernel

SAFE_STEP = 1.5  # In log odds. A Newton step that is no longer always climbs.
FURTHEST = 200.0  # Log odds beyond this would overflow, and change no chance.
_LARGEST_PRODUCT = 1e100
_WIDER = 1.2  # Proposals must reach into the long tail of an area without a case.


@part_of_kernel
def _mode(cells: Any, first: int, last: int, sds: Array, tolerance: float, own: Array) -> Any:
    """The mode of z and its standard deviation there, for the groups from `first` to `last`.

    Given z, group j's w is about normal. `own[j]` gets its mode, its slope in z and its standard
    deviation, and has room for one more number.
    """
    odds, trials, ends, cases = cells
    z, precision = 0.0, 1.0
    for j in range(first, last):
        own[j, 0] = 0.0
    for _ in range(200):
        score, precision = -z, 1.0
        for j in range(first, last):
            factor, expected, variance = np.exp(sds[0] * z + sds[1] * own[j, 0]), 0.0, 0.0
            for k in range(np.uintp(ends[j]), np.uintp(ends[j + 1])):
                no = 1 / (1 + odds[k] * factor)
                expected += trials[k] * odds[k] * factor * no
                variance += trials[k] * odds[k] * factor * no * no
            left = 1 / (1 + sds[1] * sds[1] * variance)
            own[j, 1], own[j, 2] = -sds[0] * sds[1] * variance * left, np.sqrt(left)
            own[j, 3] = (sds[1] * (cases[j] - expected) - own[j, 0]) * left
            score += sds[0] * (cases[j] - expected - sds[1] * variance * own[j, 3])
            precision += sds[0] * sds[0] * variance * left
        step, longest = score / precision, 0.0
        for j in range(first, last):
            own[j, 3] += own[j, 1] * step
            longest = max(longest, abs(sds[0] * step + sds[1] * own[j, 3]))
        share = SAFE_STEP / max(longest, SAFE_STEP)
        z += share * step
        for j in range(first, last):
            own[j, 0] += share * own[j, 3]
        if not longest > tolerance:
            break
    return z, 1 / np.sqrt(precision)


@part_of_kernel
def _subtract_logs(cells: Any, j: int, factors: Array, products: Array, logs: Array) -> None:
    """Take Σ trials × log(1 + odds × factor) over group j's cells from `logs`, for each factor.

    Cells with the same trials share one logarithm, of their product.
    """
    odds, trials, ends, _ = cells
    largest, bound, count = 0.0, 1.0, np.uintp(len(factors))
    for q in range(count):
        products[q], largest = 1.0, max(largest, factors[q])
    for k in range(ends[j], ends[j + 1]):
        own = odds[k]
        for q in range(count):
            products[q] *= 1 + own * factors[q]
        bound *= 1 + own * largest
        if k + 1 == ends[j + 1] or trials[k + 1] != trials[k] or bound > _LARGEST_PRODUCT:
            for q in range(count):
                logs[q] -= trials[k] * np.log(products[q])
                products[q] = 1.0
            bound = 1.0


@part_of_kernel
def _normalise(logs: Array, start: int, stop: int) -> float:
    """Turn these logs into probabilities, and return the log of their total."""
    top, total = logs[start], 0.0
    if stop - start == 1:
        logs[start] = 1.0
        return top
    for q in range(start, stop):
        top = max(top, logs[q])
    for q in range(start, stop):
        logs[q] = np.exp(logs[q] - top)
        total += logs[q]
    for q in range(start, stop):
        logs[q] /= total
    return top + np.log(total)


@part_of_kernel
def _integrate(
    cells: Any, area_ends: Array, sds: Array, outer: Array, inner: Array, nodes: Array
) -> float:
    """The log likelihood, but for Σ cases × log odds, by adaptive Gauss-Hermite quadrature.

    `outer` and `inner` are the rules for z and w: their points, and their log weights over the
    normal density. `nodes` (4, groups, outer × inner) gets z, w, exp(effects) and the chance of
    each node given the sample.
    """
    z, w, factors, chances = nodes[0], nodes[1], nodes[2], nodes[3]
    own, products = np.empty((z.shape[0], 4)), np.empty(z.shape[1])
    of_area, size, total = np.empty(outer.shape[1]), inner.shape[1], 0.0
    for i in range(len(area_ends) - 1):
        first, last = area_ends[i], area_ends[i + 1]
        mode, sd = _mode(cells, first, last, sds, 0.01, own)
        total += np.log(sd)
        for a in range(len(of_area)):
            of_area[a] = outer[1, a] - (mode + sd * outer[0, a]) ** 2 / 2
        for j in range(first, last):
            total += np.log(own[j, 2])
            for a in range(len(of_area)):
                for b in range(size):
                    q, away = a * size + b, sd * outer[0, a]
                    z[j, q] = mode + away
                    w[j, q] = own[j, 0] + own[j, 1] * away + own[j, 2] * inner[0, b]
                    effect = sds[0] * z[j, q] + sds[1] * w[j, q]
                    factors[j, q] = np.exp(effect)
                    chances[j, q] = inner[1, b] - w[j, q] ** 2 / 2 + cells[3][j] * effect
            _subtract_logs(cells, j, factors[j], products, chances[j])
            for a in range(len(of_area)):
                of_area[a] += _normalise(chances[j], a * size, (a + 1) * size)
        total += _normalise(of_area, 0, len(of_area))
        for j in range(first, last):
            for a in range(len(of_area)):
                for b in range(size):
                    chances[j, a * size + b] *= of_area[a]
    return total


@part_of_kernel
def _differentiate(cells: Any, nodes: Array, moments: Array, by_sd: Array) -> None:
    """Means over the `nodes`: each cell's p and p(1 − p), and the log likelihood's slopes in σ."""
    odds, trials, ends, cases = cells
    z, w, factors, chances = nodes[0], nodes[1], nodes[2], nodes[3]
    count = np.uintp(z.shape[1])
    residuals = np.empty(z.shape[1])
    for j in range(len(cases)):
        for q in range(count):
            residuals[q] = cases[j]
        for k in range(ends[j], ends[j + 1]):
            own, units, mean, variance = odds[k], trials[k], 0.0, 0.0
            for q in range(count):
                no = 1 / (1 + own * factors[j, q])
                yes = own * factors[j, q] * no
                residuals[q] -= units * yes
                mean += chances[j, q] * yes
                variance += chances[j, q] * yes * no
            moments[0, k], moments[1, k] = mean, variance
        for q in range(count):
            by_sd[0] += chances[j, q] * residuals[q] * z[j, q]
            by_sd[1] += chances[j, q] * residuals[q] * w[j, q]


@compiled
def evaluate(
    design: Any,
    counts: Any,
    area_ends: Array,
    beta: Array,
    offsets: Array,
    sds: Array,
    rules: Any,
    nodes: Array,
    moments: Array,
    slopes: Array,
) -> float:
    """The log likelihood, from the cells' `design` (columns, cases) and each group's offset.

    `counts` is the cells without their odds. Unless `slopes` is empty it gets the derivatives by
    σv, σu, β and the offsets, and `moments` (2, cells) those of `_differentiate`.
    """
    (columns, own_cases), (trials, ends, cases) = design, counts
    odds, total = np.empty(len(trials)), 0.0
    for j in range(len(offsets)):
        odds[ends[j] : ends[j + 1]] = offsets[j]
    for c in range(len(beta)):
        for k in range(len(odds)):
            odds[k] += beta[c] * columns[c, k]
    for k in range(len(odds)):
        log_odds = min(max(odds[k], -FURTHEST), FURTHEST)
        total += own_cases[k] * log_odds
        odds[k] = np.exp(log_odds)
    cells = odds, trials, ends, cases
    total += _integrate(cells, area_ends, sds, rules[0], rules[1], nodes)
    if len(slopes):
        _differentiate(cells, nodes, moments, slopes)
        for c in range(len(beta)):
            slope = 0.0
            for k in range(len(odds)):
                slope += (own_cases[k] - trials[k] * moments[0, k]) * columns[c, k]
            slopes[2 + c] = slope
        for j in range(len(cases)):
            slope = cases[j]
            for k in range(np.uintp(ends[j]), np.uintp(ends[j + 1])):
                slope -= trials[k] * moments[0, k]
            slopes[2 + len(beta) + j] = slope
    return total


@compiled
def modes(cells: Any, area_ends: Array, sds: Array, areas: Array, own: Array) -> None:
    """`areas` (areas, 2) gets what `_mode` returns."""
    for i in range(len(areas)):
        areas[i, 0], areas[i, 1] = _mode(cells, area_ends[i], area_ends[i + 1], sds, 1e-8, own)


@part_of_kernel
def _log_density(cells: Any, j: int, sds: Array, z: float, w: float) -> float:
    """Of group j's cases and its w."""
    odds, trials, ends, cases = cells
    effect = sds[0] * z + sds[1] * w
    factor, product, total = np.exp(effect), 1.0, cases[j] * effect - w * w / 2
    for k in range(ends[j], ends[j + 1]):
        product *= 1 + odds[k] * factor
        if k + 1 == ends[j + 1] or trials[k + 1] != trials[k] or product > _LARGEST_PRODUCT:
            total -= trials[k] * np.log(product)
            product = 1.0
    return total


@compiled
def draw(cells: Any, area_ends: Array, sds: Array, normal: Array, slack: Array, out: Array) -> None:
    """`out` gets each area's z, and then each group's w if there is room, given the sample.

    They start from the normal about the mode, and take Metropolis steps that leave their exact
    distribution as it is. `normal` (1 + steps, out) and `slack` (steps, out) hold standard normals
    and exponentials.
    """
    areas, count = len(area_ends) - 1, area_ends[-1]
    has_clusters = len(out) > areas
    own, now, tried = np.empty((count, 4)), np.empty(count), np.empty(count)
    # An area's z and a group's w, each in standard deviations from its centre.
    apart = np.zeros(count)
    for i in range(areas):
        first, last = area_ends[i], area_ends[i + 1]
        mode, sd = _mode(cells, first, last, sds, 0.1, own)
        away = normal[0, i]
        for step in range(len(normal)):
            new = _WIDER * normal[step, i] if step else away
            gain = ((mode + sd * away) ** 2 - (mode + sd * new) ** 2) / 2
            gain += (new * new - away * away) / (2 * _WIDER**2)
            for j in range(first, last):
                if has_clusters and not step:
                    apart[j] = normal[0, areas + j]
                w = own[j, 0] + own[j, 1] * sd * new + own[j, 2] * apart[j]
                tried[j] = _log_density(cells, j, sds, mode + sd * new, w)
                gain += tried[j] - now[j] if step else 0.0
            if not step or gain + slack[step - 1, i] > 0:
                away = new
                for j in range(first, last):
                    now[j] = tried[j]
            for j in range(first, last if has_clusters and step else first):
                new = _WIDER * normal[step, areas + j]
                w = own[j, 0] + own[j, 1] * sd * away + own[j, 2] * new
                density = _log_density(cells, j, sds, mode + sd * away, w)
                gain = density - now[j] + (new * new - apart[j] ** 2) / (2 * _WIDER**2)
                if gain + slack[step - 1, areas + j] > 0:
                    apart[j], now[j] = new, density
        out[i] = mode + sd * away
        for j in range(first, last if has_clusters else first):
            out[areas + j] = own[j, 0] + own[j, 1] * sd * away + own[j, 2] * apart[j]
