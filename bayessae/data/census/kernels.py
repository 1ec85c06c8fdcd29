"""The passes over a census, compiled. Each reads a row once and needs no sorting."""

from __future__ import annotations

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.compiled import compiled


@compiled
def row_hashes(group: Array, bits: Array, out: Array) -> None:
    """A 64-bit hash of each row's group and of the bits of its covariates."""
    for i in range(len(group)):
        value = np.uint64(group[i] + 1) * np.uint64(0xD6E8FEB86659FD93)
        for c in range(bits.shape[1]):
            value = (value ^ (value >> np.uint64(32)) ^ bits[i, c]) * np.uint64(0x9E3779B97F4A7C15)
        out[i] = value


@compiled
def screen(group: Array, keys: Array, step: float, marked: Array, out: Array, mark: bool) -> None:
    """Hash each row's group and its key in whole steps; `mark` that slot, or look it up."""
    last = np.uint64(len(marked) - 1)
    for i in range(len(group)):
        cell = np.uint64(np.int64(np.floor(min(max(keys[i] / step, -1e18), 1e18))))
        value = cell + np.uint64(group[i]) * np.uint64(0xD6E8FEB86659FD93)
        slot = (value * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & last
        if mark:
            marked[slot] = True
        else:
            out[i] = marked[slot]


@compiled
def take_matches(
    group: Array,
    units: Array,
    x: Array,
    starts: Array,
    keys: Array,
    wanted: Array,
    sd: Array,
    direction: Array,
    tolerance: float,
    needed: Array,
    taken: Array,
) -> None:
    """Move units from `needed` to `taken` where a row of x is a `wanted` one, within `tolerance`.

    A group's wanted rows begin at its `starts`, in the order of `keys` = wanted @ direction.
    """
    for i in range(len(group)):
        low, stop = starts[group[i]], starts[group[i] + 1]
        if low == stop:
            continue
        key, reach, high = 0.0, 0.0, stop
        for c in range(x.shape[1]):
            key += direction[c] * x[i, c]
            reach += direction[c] * tolerance * (abs(x[i, c]) + sd[c])
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if keys[middle] < key - reach else (low, middle)
        while low < stop and keys[low] <= key + reach:
            same = needed[low] > 0
            for c in range(x.shape[1]):
                same = same and abs(x[i, c] - wanted[low, c]) <= tolerance * (abs(x[i, c]) + sd[c])
            if same:
                amount = min(needed[low], units[i] - taken[i])
                needed[low] -= amount
                taken[i] += amount
            low += 1


@compiled
def add_rows(group: Array, count: Array, x: Array, units: Array, totals: Array) -> None:
    """Add to each group's number of units and its totals of x."""
    for i in range(len(group)):
        units[group[i]] += count[i]
        for c in range(x.shape[1]):
            totals[group[i], c] += count[i] * x[i, c]


@compiled
def add_with_squares(group: Array, count: Array, x: Array, totals: Array, squares: Array) -> None:
    """Add to each group's totals of x and of x²."""
    for i in range(len(group)):
        g, units = group[i], count[i]
        for c in range(x.shape[1]):
            totals[g, c] += units * x[i, c]
            squares[g, c] += units * x[i, c] * x[i, c]


@compiled
def mark_beyond(x: Array, low: Array, high: Array, out: Array) -> None:
    """Whether each row has a value outside its column's (low, high)."""
    for i in range(len(out)):
        outside = False
        for c in range(x.shape[1]):
            outside |= (x[i, c] < low[c]) | (x[i, c] > high[c])
        out[i] = outside


@compiled
def add_tilted(
    group: Array,
    count: Array,
    x: Array,
    tilt: Array,
    centre: Array,
    powers: Array,
    first: Array,
    second: Array,
) -> None:
    """With t = `tilt` and d = x − centre, add up for each group:

    powers (G, 3): t, t², t³;  first (G, 2, q): t d, t² d;  second (G, q, q): t d d', lower half.
    """
    q = x.shape[1]
    d = np.empty(q)
    for i in range(len(group)):
        g, t = group[i], tilt[i]
        weight = count[i] * t
        powers[g, 0] += weight
        powers[g, 1] += weight * t
        powers[g, 2] += weight * t * t
        for c in range(q):
            d[c] = x[i, c] - centre[g, c]
            part = weight * d[c]
            first[g, 0, c] += part
            first[g, 1, c] += part * t
            for e in range(c + 1):
                second[g, c, e] += part * d[e]


@compiled
def add_products(index: Array, count: Array, d: Array, out: Array) -> None:
    """Add count × d d' of each row to out[index], (q, q)."""
    q = d.shape[1]
    for i in range(len(index)):
        for c in range(q):
            part = count[i] * d[i, c]
            for e in range(q):
                out[index[i], c, e] += part * d[i, e]


@compiled
def add_to_bins(
    group: Array,
    count: Array,
    x: Array,
    size: Array,
    offset: Array,
    centre: Array,
    area: Array,
    bins: Array,
    totals: Array,
    second: Array,
) -> None:
    """With d = x − centre, add up over each bin's units, into `totals` (bins, 5 + q):

    size to the powers 0 to 3, size × offset², and size × d. `second` (areas, q, q) gets the lower
    half of size × d d'.
    """
    q = x.shape[1]
    d = np.empty(q)
    for i in range(len(group)):
        g, b, weight = group[i], bins[i], count[i]
        for k in range(4):
            totals[b, k] += weight
            weight *= size[i]
        persons = count[i] * size[i]
        totals[b, 4] += persons * offset[i] ** 2
        for c in range(q):
            d[c] = x[i, c] - centre[g, c]
            totals[b, 5 + c] += persons * d[c]
            for e in range(c + 1):
                second[area[g], c, e] += persons * d[c] * d[e]
