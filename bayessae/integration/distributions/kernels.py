"""A row's distribution on a grid, and what follows from it, compiled.

Positions are in steps of the grid. Each bin has a `mean` and a `variance` of x'β plus its effect,
and `powers` (4, bins): its units, and the sums of their sizes, squared sizes and cubed sizes.
`ends` (rows, 2) holds the range of each row's bins.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr

from bayessae.numerics.arrays import Array
from bayessae.numerics.compiled import compiled, part_of_kernel

# For order statistics the step is half the errors' standard deviation. A mixture of normals is so
# smooth that sums at this spacing equal its integrals to many digits.
STEPS_PER_SD = 2
BELOW, ABOVE = 11, 17  # How far a unit's error reaches.
_REACH = np.arange(-BELOW, ABOVE) / STEPS_PER_SD
MASS = np.exp(-(_REACH**2) / 2) / np.exp(-(_REACH**2) / 2).sum()
CDF = ndtr(_REACH)
_WIDTH = BELOW + ABOVE


@compiled
def tabulated_sums(
    mean: Array, variance: Array, powers: Array, ends: Array, kind: Array, table: Array, out: Array
) -> None:
    """Add up functions of a unit's mean, which `table` (batch, kinds, nodes, 2 or 4) holds.

    Each bin has its `kind`. The first two functions count each unit once, the third by its size and
    the fourth by its squared size.
    """
    last = table.shape[2] - 2
    for b in range(len(mean)):
        for row in range(len(ends)):
            first = second = third = fourth = 0.0
            for i in range(ends[row, 0], ends[row, 1]):
                node = int(mean[b, i] + 0.5)
                if node > last:
                    continue
                offset = mean[b, i] - node
                curve = 0.5 * (offset * offset + variance[b, i])
                weights = curve - 0.5 * offset, 1 - 2 * curve, curve + 0.5 * offset
                at = np.uintp(b), np.uintp(kind[i]), np.uintp(node)
                first += powers[0, i] * _interpolated(table, at, 0, weights)
                second += powers[0, i] * _interpolated(table, at, 1, weights)
                if table.shape[3] > 2:
                    third += powers[1, i] * _interpolated(table, at, 2, weights)
                    fourth += powers[2, i] * _interpolated(table, at, 3, weights)
            out[0, b, row], out[1, b, row] = first, second
            out[2, b, row], out[3, b, row] = third, fourth


@part_of_kernel
def _interpolated(table: Array, at: Any, k: int, weights: Any) -> float:
    """Function k, from its values at a node and the two beside it."""
    b, kind, node = at
    low, high = table[b, kind, node - np.uintp(1), k], table[b, kind, node + np.uintp(1), k]
    return weights[0] * low + weights[1] * table[b, kind, node, k] + weights[2] * high


@part_of_kernel
def _deposit(
    mean: Array, variance: Array, powers: Array, first: int, last: int, nodes: Array
) -> tuple[int, int]:
    """Share each bin among five nodes, keeping four moments. Return the range of the nodes used."""
    lowest, highest = mean[first], mean[first]
    for i in range(first, last):
        lowest, highest = min(lowest, mean[i]), max(highest, mean[i])
    start, stop = int(lowest + 0.5) - 2, int(highest + 0.5) + 3
    for k in range(3):
        for j in range(start, stop):
            nodes[k, j] = 0.0
    for i in range(first, last):
        node = int(mean[i] + 0.5)
        d, v = mean[i] - node, variance[i]
        second, third = d * d + v, d * (d * d + 3 * v)
        fourth = d * d * (d * d + 6 * v) + 2 * v * v
        near, far = (4 * second - fourth) / 6, (fourth - second) / 24
        near_odd, far_odd = (4 * d - third) / 6, (third - d) / 12
        for k in range(3):
            weight = powers[k + 1, i]
            nodes[k, node - 2] += weight * (far - far_odd)
            nodes[k, node - 1] += weight * (near - near_odd)
            nodes[k, node] += weight * (1 - 2 * near - 2 * far)
            nodes[k, node + 1] += weight * (near + near_odd)
            nodes[k, node + 2] += weight * (far + far_odd)
    return start, stop


@part_of_kernel
def _add_errors(nodes: Array, start: int, stop: int, curves: Array) -> None:
    """Fill `curves`: the persons' density and their number below each node, and its variance."""
    for k in range(3):
        for j in range(start - BELOW, stop + ABOVE):
            curves[k, j] = 0.0
    mass, below, variance = curves[0], curves[1], curves[2]
    passed = 0.0
    for node in range(start, stop):
        persons, squares, at = nodes[0, node], nodes[1, node], np.uintp(node - BELOW)
        for j in range(np.uintp(_WIDTH)):
            mass[at + j] += persons * MASS[j]
            below[at + j] += persons * CDF[j]
            variance[at + j] += squares * CDF[j] * (1 - CDF[j])
        passed += persons
        below[node + ABOVE] += passed


@part_of_kernel
def _between(left: float, right: float, left_slope: float, right_slope: float, s: float) -> float:
    """The cubic with these values and slopes at s = 0 and s = 1."""
    rise = right - left
    return left + s * (rise + (1 - s) * ((1 - s) * (left_slope - rise) - s * (right_slope - rise)))


@part_of_kernel
def _quantile(
    curves: Array,
    first: int,
    last: int,
    seen: Array,
    seen_weights: Array,
    wanted: float,
    noise: float,
) -> tuple[float, int]:
    """Where the persons below first reach `wanted`, and which observed value is there, or −1.

    The quantile is below t when the count below t is large enough. So one normal `noise`, times
    that count's standard deviation, gives the quantile its own distribution.
    """
    low, high, passed, top = float(first), float(last), 0, len(seen)
    if top:
        low, high = min(low, seen[0] - 1), max(high, seen[top - 1])
    counted = 0.0
    for _ in range(24):
        middle = (low + high) / 2
        j = min(max(int(middle), first), last - 1)
        s = min(max(middle - j, 0.0), 1.0)
        count = _between(curves[1, j], curves[1, j + 1], curves[0, j], curves[0, j + 1], s)
        count += noise * np.sqrt(max(curves[2, j] + s * (curves[2, j + 1] - curves[2, j]), 0.0))
        upto, more = passed, counted
        while upto < top and seen[upto] <= middle:
            more += seen_weights[upto]
            upto += 1
        if count + more < wanted:
            low, passed, counted = middle, upto, more
        else:
            high, top = middle, upto
    return high, passed if passed < top else -1


@part_of_kernel
def _mean_minimum(
    curves: Array,
    first: int,
    last: int,
    values: Array,
    seen: Array,
    seen_values: Array,
    seen_weights: Array,
    least: Array,
) -> tuple[float, float]:
    """The total of y, and of min(y, y') over pairs of persons. `least` gets Σ min(value, y)."""
    mass, below = curves[0], curves[1]
    persons, total, pairs = below[last], 0.0, 0.0
    for j in range(first, last + 1):
        part, up, down = mass[j] * values[j], min(j + 1, last), max(j - 1, first)
        bend = (mass[up] * values[up] - mass[down] * values[down]) / 24
        least[j] = total + part / 2 - bend + values[j] * (persons - below[j])
        total += part
        pairs += 2 * part * (persons - below[j])

    above, others = 0.0, total
    for i in range(len(seen)):
        above += seen_weights[i]
    remaining = above
    for i in range(len(seen)):
        y, weight, j = seen_values[i], seen_weights[i], int(min(max(seen[i], first), last - 1))
        step = values[j + 1] - values[j]
        if seen[i] <= first or seen[i] >= last or step <= 0:
            against = y * persons if seen[i] <= first else others if seen[i] >= last else least[j]
        else:
            slopes = step * (persons - below[j]), step * (persons - below[j + 1])
            against = _between(least[j], least[j + 1], slopes[0], slopes[1], (y - values[j]) / step)
        pairs += weight * (2 * against + y * (2 * remaining - weight))
        remaining -= weight
        total += weight * y
    i, smaller = 0, 0.0
    for j in range(first, last + 1):
        while i < len(seen) and seen[i] <= j:
            smaller += seen_weights[i] * seen_values[i]
            above -= seen_weights[i]
            i += 1
        least[j] += smaller + values[j] * above
    return total, pairs


@part_of_kernel
def _gini(
    nodes: Array,
    start: int,
    stop: int,
    values: Array,
    least: Array,
    persons: float,
    total: float,
    pairs: float,
    out: Array,
) -> None:
    """S = 1 − Gini is the mean of min(y, y') over the mean of y.

    Chance moves it by a/(1 + b), where b is the relative error of the total and a is linear in the
    units too. `out` gets S, the variance and third moment of a, Cov(a, b) and Var(b).
    """
    share = pairs / (persons * total)
    for j in range(start - BELOW, stop + ABOVE):
        least[j] = (2 * least[j] / persons - share * values[j]) / total
    for k in range(5):
        out[k] = 0.0
    for node in range(start, stop):
        a = aa = aaa = y = yy = ay = own = 0.0
        at = np.uintp(node - BELOW)
        for j in range(np.uintp(_WIDTH)):
            effect, value, mass = least[at + j], values[at + j], MASS[j]
            a += mass * effect
            aa += mass * effect * effect
            aaa += mass * effect * effect * effect
            y += mass * value
            yy += mass * value * value
            ay += mass * effect * value
            own += mass * value * (2 * CDF[j] - 1)
        # A unit paired with itself has its own value as the minimum.
        out[0] += nodes[1, node] * own / (persons * total)
        out[1] += nodes[1, node] * (aa - a * a)
        out[2] += nodes[2, node] * (aaa - 3 * a * aa + 2 * a * a * a)
        out[3] += nodes[1, node] * (ay - a * y) / total
        out[4] += nodes[1, node] * (yy - y * y) / (total * total)
    out[0] += share


@compiled
def order_statistics(
    mean: Array,
    variance: Array,
    powers: Array,
    ends: Array,
    persons: Array,
    values: Array,
    seen: Array,
    seen_values: Array,
    seen_weights: Array,
    seen_ends: Array,
    probabilities: Array,
    noise: Array,
    quantiles: Array,
    atoms: Array,
    gini: Array,
) -> None:
    """Quantiles, as positions (batch, rows, quantiles), and Gini's moments (batch, rows, 5 or 0).

    `values` (batch, nodes) holds the response at each node. The `seen` arrays (batch, units) hold
    the observed units' positions, values and sizes, ascending within the rows of `seen_ends`.
    Where a quantile is an observed value, `atoms` gets its place among them, and elsewhere −1.
    """
    size = values.shape[1]
    nodes, curves, least = np.empty((3, size)), np.empty((3, size)), np.empty(size)
    for b in range(len(mean)):
        for row in range(len(ends)):
            start, stop = _deposit(mean[b], variance[b], powers, ends[row, 0], ends[row, 1], nodes)
            _add_errors(nodes, start, stop, curves)
            first = start - BELOW
            last = stop + ABOVE - 1
            i = seen_ends[row, 0]
            j = seen_ends[row, 1]
            at, weights = seen[b, i:j], seen_weights[b, i:j]
            for q in range(len(probabilities)):
                wanted = probabilities[q] * persons[row]
                quantiles[b, row, q], atom = _quantile(
                    curves, first, last, at, weights, wanted, noise[b, row, q]
                )
                atoms[b, row, q] = i + atom if atom >= 0 else -1
            if gini.shape[2]:
                total, pairs = _mean_minimum(
                    curves, first, last, values[b], at, seen_values[b, i:j], weights, least
                )
                _gini(
                    nodes, start, stop, values[b], least, persons[row], total, pairs, gini[b, row]
                )
