"""The passes over a census, compiled. Each reads a row once and needs no sorting."""

from __future__ import annotations

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.compiled import compiled, part_of_kernel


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
def to_bytes(x: Array, out: Array, lost: Array) -> None:
    """Round x into 0 to 255, and add up for each column what that loses."""
    for i in range(len(x)):
        for c in range(x.shape[1]):
            whole = np.int32(min(max(x[i, c], 0.0), 255.0))
            out[i, c] = whole
            lost[c] += abs(x[i, c] - whole)


@part_of_kernel
def _departures(row: Array, usual: Array, d: Array, at: Array) -> int:
    """Fill `d` with row − usual, and `at` with its columns. Return how many of them are in use.

    Most 0/1 columns of a row have their usual value. If so they are left out, and cost nothing.
    """
    count = 0
    for c in range(len(row)):
        at[count] = c
        count += row[c] != usual[c]
    if 2 * count > len(row):
        count = len(row)
        for c in range(count):
            at[c] = c
    for a in range(count):
        d[a] = row[at[a]] - usual[at[a]]
    return count


@part_of_kernel
def _add_product(d: Array, at: Array, count: int, weight: float, out: Array, pool: int) -> None:
    """Add weight × d d' to the lower half of out[pool]."""
    for a in range(count):
        part, line = weight * d[a], at[a]
        if count == len(d):  # This loop runs along memory, and so several times as fast.
            for b in range(a + 1):
                out[pool, a, b] += part * d[b]
        else:
            for b in range(a + 1):
                out[pool, line, at[b]] += part * d[b]


@compiled
def add_tilted(
    group: Array,
    count: Array,
    x: Array,
    tilt: Array,
    usual: Array,
    pool: Array,
    powers: Array,
    first: Array,
    second: Array,
) -> None:
    """With t = `tilt` and d = x − usual, add up for each group, and for each `pool` of groups:

    powers (G, 3): t, t², t³;  first (G, 2, q): t d, t² d;  second (pools, q, q): the lower half of
    t d d'.
    """
    q = x.shape[1]
    d, at = np.empty(q), np.empty(q, dtype=np.uintp)
    for i in range(len(group)):
        g, t = group[i], tilt[i]
        weight = count[i] * t
        powers[g, 0] += weight
        powers[g, 1] += weight * t
        powers[g, 2] += weight * t * t
        used = _departures(x[i], usual, d, at)
        for a in range(used):
            first[g, 0, at[a]] += weight * d[a]
            first[g, 1, at[a]] += weight * t * d[a]
        _add_product(d, at, used, weight, second, pool[g])


@compiled
def add_to_bins(
    group: Array,
    count: Array,
    x: Array,
    size: Array,
    offset: Array,
    usual: Array,
    area: Array,
    bins: Array,
    totals: Array,
    second: Array,
) -> None:
    """With d = x − usual, add up over each bin's units, into `totals` (bins, 5 + q):

    size to the powers 0 to 3, size × offset², and size × d. `second` (areas, q, q) gets the lower
    half of size × d d'.
    """
    q = x.shape[1]
    d, at = np.empty(q), np.empty(q, dtype=np.uintp)
    for i in range(len(group)):
        b, weight = bins[i], count[i]
        for k in range(4):
            totals[b, k] += weight
            weight *= size[i]
        persons, used = count[i] * size[i], _departures(x[i], usual, d, at)
        totals[b, 4] += persons * offset[i] ** 2
        for a in range(used):
            totals[b, 5 + np.intp(at[a])] += persons * d[a]
        _add_product(d, at, used, persons, second, area[group[i]])
