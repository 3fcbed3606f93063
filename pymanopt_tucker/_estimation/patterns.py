"""What an array's holes look like: single entries, runs along a mode, fibres or slabs."""

from collections import defaultdict
from math import prod

import numpy as np

from .._support.arrays import Array, Shape

_LEAST_SHARE = 0.02
_STANDARD_ERRORS = 3  # by which long runs must outnumber those that chance makes


def hole_patterns(columns: Array, shape: Shape) -> dict[Shape, float]:
    """The share of the holes that lie in empty blocks of each shape. No slice may be empty.

    Args:
        columns: The indices of the known entries, one row per mode.
        shape: The shape of the array.
    """
    return _patterns(columns, shape, (1,) * len(shape))


def block_keys(columns: Array, spans: Shape, rng: np.random.Generator) -> Array:
    """A key for each entry's block. Runs begin at another place in each fibre."""
    keys = _hashed(columns[[span == 1 for span in spans]])
    for column, span in zip(columns, spans):
        if 1 < span <= column.max():
            offsets = (_hashed([keys]) >> np.uint64(40)).astype(np.int64) + rng.integers(span)
            keys = _hashed([keys, (column + offsets % span) // span])
    return keys


def outages(columns: Array, shape: Shape) -> tuple[int, Array] | None:
    """A mode in which a few slices have most of the holes, and the share that each of those lacks.

    Such are a sensor that died, or the days of a power cut. The other slices count as having none.
    """
    found = {}
    for mode, size in enumerate(shape):
        missing = 1 - np.bincount(columns[mode]) / float(prod(shape) // size)
        poor = np.where(missing > max(3 * np.quantile(missing, 0.25), 0.25), missing, 0)
        if poor.sum() > 0.6 * missing.sum() and np.sum(poor == 0) >= 5:
            found[poor @ poor / poor.sum()] = mode, poor
    return found[max(found)] if found else None


def missing_in(columns: Array, mode: int, donors: Array) -> Array:
    """Whether each entry is a hole in the slice that `donors` gives for its own."""
    moved = [donors[column] if k == mode else column for k, column in enumerate(columns)]
    return ~np.isin(_hashed(moved), _hashed(columns))


def _patterns(columns: Array, shape: Shape, spans: Shape) -> dict[Shape, float]:
    """The same for an array whose cells are blocks that span some modes whole."""
    modes = [mode for mode, size in enumerate(shape) if spans[mode] < size]
    runs = {mode: _runs(columns, shape, modes, mode) for mode in modes}
    shares: dict[Shape, float] = defaultdict(float)
    for mode in sorted(modes, key=runs.__getitem__, reverse=True):
        whole, partial, length = runs[mode]
        known = sum(share for found, share in shares.items() if found[mode] > 1)
        new = min(whole + partial - known, 1 - sum(shares.values()))
        if new < _LEAST_SHARE:
            continue
        partial = min(partial, new)
        shares[(*spans[:mode], length, *spans[mode + 1 :])] += partial
        if new > partial:  # empty fibres are the holes of an array with one mode fewer
            fibres = (*spans[:mode], shape[mode], *spans[mode + 1 :])
            for found, share in _patterns(columns, shape, fibres).items():
                shares[found] += (new - partial) * share
    shares[spans] += 1 - sum(shares.values())
    return {found: share for found, share in shares.items() if share > 1e-9}


def _runs(columns: Array, shape: Shape, modes: list[int], mode: int) -> tuple[float, float, int]:
    """The shares of holes in whole fibres and in shorter runs, beyond chance, and a run's length.

    Chance is the run that a known entry would lie in, were it alone hidden.
    """
    size, others = shape[mode], [other for other in modes if other != mode]
    keys = _hashed(columns[others]) // np.uint64(2 * size) * np.uint64(size)
    keys = np.sort(keys + columns[mode].astype(np.uint64))
    fibres, places = np.divmod(keys[np.append(True, keys[1:] != keys[:-1])], np.uint64(size))
    places, is_first = places.astype(np.intp), np.append(True, fibres[1:] != fibres[:-1])
    is_last = np.roll(is_first, -1)
    before = places - np.where(is_first, -1, np.roll(places, 1)) - 1
    after = np.where(is_last, size, np.roll(places, -1)) - places - 1
    lengths = np.arange(size + 1.0)
    holes = lengths * np.bincount(np.append(before, after[is_last]), minlength=size + 1)
    holes[size] = size * float(prod(shape[other] for other in others) - int(is_first.sum()))
    chance = np.bincount(before + after + 1, minlength=size + 1)
    short = lengths <= min(int(chance.cumsum().searchsorted(len(places) / 2)), size - 1)
    if not holes.any() or not chance[short].any():
        return 0.0, 0.0, 1
    holes, error = (
        holes / holes.sum(),
        ((1 - chance[short].sum() / len(places)) / chance[short].sum()) ** 0.5,
    )
    scattered = holes[short].sum() / (chance[short].sum() / len(places))
    if 1 - scattered <= _STANDARD_ERRORS * error:
        return 0.0, 0.0, 1
    excess = np.where(short, 0, holes - scattered * chance / len(places)).clip(0)
    excess *= (1 - scattered) / (excess.sum() or 1)
    partial = float(excess[:size].sum())
    return float(excess[size]), partial, round(excess[:size] @ lengths[:size] / (partial or 1)) or 1


def _hashed(rows: Array | list[Array]) -> Array:
    """One key for each column, which needs no flat index: that could overflow."""
    keys = np.zeros(np.shape(rows)[1], np.uint64)
    for row in rows:
        keys = (keys + row.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys
