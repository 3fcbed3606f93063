"""What an array's holes look like: single entries, runs along a mode, fibres, slabs or outages.

The folds hold out the same shapes. Everything is found from the list of known entries, which is
given as `columns`, with one row of indices for each mode, so that no full array is formed.
"""

from collections import defaultdict
from math import prod
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, Shape
from ..rules import RULES

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # in 64 bits; it scatters keys that are close
_NO_SHARE = 1e-9  # what rounding leaves of a share


class _Runs(NamedTuple):
    """The holes of one mode that lie in longer runs than chance makes.

    Attributes:
        in_fibres: Their share that fills whole fibres.
        in_runs: Their share in shorter runs.
        length: The mean length of those.
    """

    in_fibres: float = 0.0
    in_runs: float = 0.0
    length: int = 1


def hole_patterns(columns: Array, shape: Shape, spans: Shape = ()) -> dict[Shape, float]:
    """Return the share of the holes that lie in empty blocks of each shape.

    No slice may be empty. The modes are taken in turn, from the one with the longest runs. Empty
    fibres are the single holes of an array with one mode fewer, whose own patterns are found in the
    same way. `spans` then has the size of a cell of that array in each mode.
    """
    spans = spans or (1,) * len(shape)
    modes = [mode for mode, size in enumerate(shape) if spans[mode] < size]
    runs = {mode: _runs(columns, shape, modes, mode) for mode in modes}
    shares: dict[Shape, float] = defaultdict(float)
    for mode in sorted(modes, key=runs.__getitem__, reverse=True):
        in_fibres, in_runs, length = runs[mode]
        explained = sum(share for block, share in shares.items() if block[mode] > 1)
        new = min(in_fibres + in_runs - explained, 1 - sum(shares.values()))
        if new < RULES.least_pattern:
            continue
        in_runs = min(in_runs, new)
        shares[(*spans[:mode], length, *spans[mode + 1 :])] += in_runs
        if new > in_runs:
            fibres = (*spans[:mode], shape[mode], *spans[mode + 1 :])
            for block, share in hole_patterns(columns, shape, fibres).items():
                shares[block] += (new - in_runs) * share
    shares[spans] += 1 - sum(shares.values())
    return {block: share for block, share in shares.items() if share > _NO_SHARE}


def block_keys(columns: Array, spans: Shape, rng: np.random.Generator) -> Array:
    """Return a key for the block that each entry lies in. Runs begin anywhere in a fibre."""
    keys = _hashed(columns[[span == 1 for span in spans]])
    for column, span in zip(columns, spans):
        if 1 < span <= column.max():
            offsets = (_hashed([keys]) >> np.uint64(40)).astype(np.int64) + rng.integers(span)
            keys = _hashed([keys, (column + offsets % span) // span])
    return keys


def outages(columns: Array, shape: Shape) -> tuple[int, Array] | None:
    """Return a mode in which a few slices have most of the holes, and the share that each lacks.

    Such are a sensor that died, or the days of a power cut. The other slices count as lacking none.
    """
    found = {}
    for mode, size in enumerate(shape):
        if prod(shape) // size < RULES.smallest_outage_slice:
            continue
        missing = 1 - np.bincount(columns[mode]) / float(prod(shape) // size)
        usual = RULES.outage_contrast * np.quantile(missing, 1 / 4)
        poor = np.where(missing > max(usual, RULES.outage_size), missing, 0)
        has_most_holes = poor.sum() > RULES.outage_share * missing.sum()
        if has_most_holes and np.sum(poor == 0) >= RULES.fewest_sound_slices:
            found[poor @ poor / poor.sum()] = mode, poor  # the mode with the deepest outages wins
    return found[max(found)] if found else None


def missing_in(columns: Array, mode: int, donors: Array) -> Array:
    """Return whether each entry is a hole in the slice that `donors` gives for its own slice."""
    moved = [donors[column] if k == mode else column for k, column in enumerate(columns)]
    return ~np.isin(_hashed(moved), _hashed(columns))


def _runs(columns: Array, shape: Shape, modes: list[int], mode: int) -> _Runs:
    """Compare the lengths of the runs of holes along a mode with those that chance would make.

    Chance is the run that a known entry would lie in, were it alone hidden. Runs up to the median
    of those count as scattered, which tells how many of the longer ones are scattered too.
    """
    size, others = shape[mode], [other for other in modes if other != mode]
    before, after, is_last = _holes_around(columns[others], columns[mode], size)
    lengths = np.arange(size + 1.0)
    holes = lengths * np.bincount(np.append(before, after[is_last]), minlength=size + 1)
    empty_fibres = prod(shape[other] for other in others) - int(is_last.sum())
    holes[size] = size * float(empty_fibres)
    chance = np.bincount(before + after + 1, minlength=size + 1) / len(before)
    is_short = lengths <= min(int(chance.cumsum().searchsorted(1 / 2)), size - 1)
    short_by_chance = chance[is_short].sum()
    if not holes.any() or not short_by_chance:
        return _Runs()
    holes /= holes.sum()
    scattered = holes[is_short].sum() / short_by_chance
    standard_error = (max(1 - short_by_chance, 0) / short_by_chance / len(before)) ** 0.5
    if 1 - scattered <= RULES.pattern_errors * standard_error:
        return _Runs()
    excess = np.where(is_short, 0, holes - scattered * chance).clip(0)
    excess *= (1 - scattered) / (excess.sum() or 1)
    in_runs = float(excess[:size].sum())
    length = round(excess[:size] @ lengths[:size] / (in_runs or 1))
    return _Runs(float(excess[size]), in_runs, max(length, 1))


def _holes_around(others: Array, along: Array, size: int) -> tuple[Array, Array, Array]:
    """Return the holes just before and just after each distinct entry, and if it ends its fibre."""
    fibre_keys = _hashed(others) // np.uint64(2 * size)
    keys = np.sort(fibre_keys * np.uint64(size) + along.astype(np.uint64))
    fibres, places = np.divmod(keys[np.append(True, keys[1:] != keys[:-1])], np.uint64(size))
    places = places.astype(np.intp)
    is_first = np.append(True, fibres[1:] != fibres[:-1])
    is_last = np.roll(is_first, -1)
    before = places - np.where(is_first, -1, np.roll(places, 1)) - 1
    after = np.where(is_last, size, np.roll(places, -1)) - places - 1
    return before, after, is_last


def _hashed(rows: Array | list[Array]) -> Array:
    """Return one key for each column of indices. A flat index could overflow."""
    keys = np.zeros(np.shape(rows)[1], np.uint64)
    for row in rows:
        keys = (keys + row.astype(np.uint64) + np.uint64(1)) * _GOLDEN_RATIO
        keys ^= keys >> np.uint64(29)
    return keys
