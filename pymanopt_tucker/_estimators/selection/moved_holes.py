"""Folds for an array: its own holes, moved onto entries that are known.

Single held-out entries say little about a missing day, or about the last years of a country. So
the mask is rolled along one mode by a random distance, and a fold holds out known entries on which
holes then fall. Holes in one column are imitated in that column, and the last years of some
countries by those of others.

A fold takes a tenth of the entries that holes can reach, and takes them in whole *pieces*. A piece
is one entry, or all that lie under a run of holes which is longer than chance would make it.

Everything is found from the list of known entries, which is given as `columns`, with one row of
indices for each mode, so that no full array is formed.
"""

from collections.abc import Iterator
from functools import partial
from math import ceil, prod
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..._support.arrays import Array, Shape
from ..._support.threads import in_parallel
from ..rules import RULES

_TRIAL_ROLL = (3 - 5**0.5) / 2  # of a mode: the golden section, which no period of a mask divides


class _Runs(NamedTuple):
    """For each of some entries, the length of a run of holes, and a key of where that begins."""

    lengths: Array
    keys: Array


class _Fibres:
    """The known entries, sorted into the fibres of one mode.

    An entry's key is its flat index, with this mode last. In a huge array the keys wrap around,
    which does no harm.

    Attributes:
        size: The length of a fibre.
        counts: The number of known entries in each fibre that has any.
        spans: For the same fibres, the length from the first known entry to the last.
        in_holed: The entries whose fibre has a hole.
    """

    def __init__(self, columns: Array, shape: Shape, mode: int) -> None:
        self.mode, self.size = mode, shape[mode]
        others = [other for other in range(len(shape)) if other != mode]
        self._strides = np.ones(len(shape), np.uint64)
        self._strides[others] = np.cumprod(
            [shape[k] for k in [mode, *others[:-1]]], dtype=np.uint64
        )
        keys = self._keys_of(columns)
        order = keys.argsort()
        self._keys = keys[order]
        along = columns[mode, order]
        is_first = np.diff(self._keys - along.astype(np.uint64)) != 0
        bounds = np.flatnonzero(np.r_[True, is_first, True])
        self.counts = np.diff(bounds)
        self.spans = along[bounds[1:] - 1] - along[bounds[:-1]] + 1
        self.in_holed = order[np.repeat(self.counts < self.size, self.counts)]

    def _keys_of(self, entries: Array) -> Array:
        return self._strides @ entries.astype(np.uint64)

    def _places_of(self, keys: Array) -> Array:
        """Return how many known entries come before each key. A search in order is far quicker."""
        order, places = keys.argsort(), np.empty(len(keys), np.intp)
        places[order] = self._keys.searchsorted(keys[order])
        return places

    def are_holes(self, entries: Array) -> Array:
        keys = self._keys_of(entries)
        return self._keys.take(self._places_of(keys), mode="wrap") != keys

    def runs_through(self, entries: Array) -> _Runs:
        """Return the run of holes in which each entry lies, or would lie if it were a hole."""
        keys, along = self._keys_of(entries), entries[self.mode].astype(np.uint64)
        places = self._places_of(keys)
        is_known = self._keys.take(places, mode="wrap") == keys
        previous, following = self._keys.take([places - 1, places + is_known], mode="wrap")
        # A known neighbour in another fibre is farther away than the end of this one.
        before = np.minimum(keys - previous - 1, along)
        after = np.minimum(following - keys - 1, self.size - 1 - along)
        return _Runs((before + after + 1).astype(np.intp), keys - before)


class MovedHoles:
    """The source of an array's folds.

    Args:
        columns: The distinct known entries, of an array with no empty slice.
        ordered: The modes whose order matters, such as time.
        variables: The modes along which holes must not be moved, as their slices are not alike.
    """

    def __init__(self, columns: Array, ordered: Shape, variables: Shape) -> None:
        self._columns, self._shape = columns, tuple((columns.max(axis=1) + 1).tolist())
        modes = range(len(self._shape))
        self._fibres = in_parallel(partial(_Fibres, columns, self._shape), modes)

        def rating(fibres: _Fibres) -> tuple[bool, bool, bool, int]:
            return (fibres.mode not in variables, *self._merit(fibres, fibres.mode in ordered))

        ratings = in_parallel(rating, self._fibres)
        self._along = self._fibres[ratings.index(max(ratings))]
        self._reachable = self._along.in_holed
        self._fold_size = ceil(len(self._reachable) / RULES.parts)

    @property
    def can_fill_folds(self) -> bool:
        """Whether the holes reach enough entries to choose by. A stray few must reach many."""
        holes = prod(self._shape) - self._columns.shape[1]
        enough = 2 * RULES.parts if holes >= RULES.parts else RULES.enough_pieces
        return len(self._reachable) >= enough

    def _merit(self, fibres: _Fibres, is_ordered: bool) -> tuple[bool, bool, int]:
        """Return how well the holes can be moved along a mode. The greater is the better.

        A mode *suits* if it has a slice for each fold, and a roll moves most holes and leaves them
        of the same kind. No roll moves a fibre that is wholly missing. Where order matters, a roll
        also turns a run at the end into an easier one in the middle. So if no mode suits, one with
        no order comes next. Ties go to the mode with the most places for a hole: its size, times
        the entries that a trial roll hits without emptying their slice.
        """
        holes = prod(self._shape) - self._columns.shape[1]
        movable = int(np.sum((fibres.spans if is_ordered else fibres.size) - fibres.counts))
        suits = fibres.size >= RULES.parts and movable >= (1 - 1 / RULES.parts) * holes
        hit = fibres.in_holed[
            fibres.are_holes(self._moved(fibres, round(_TRIAL_ROLL * fibres.size)))
        ]
        slices = self._columns[fibres.mode]
        losses = np.bincount(slices[hit], minlength=fibres.size)
        places = fibres.size * int(losses[losses < np.bincount(slices)].sum())
        return suits and places > 0, suits or (movable > 0 and not is_ordered), places

    def _moved(self, fibres: _Fibres, distance: int) -> Array:
        """Return the indices of the entries that holes can reach, moved along the fibres' mode."""
        moved = self._columns.take(fibres.in_holed, axis=1)
        moved[fibres.mode] = (moved[fibres.mode] + distance) % fibres.size
        return moved

    def folds(self, rng: np.random.Generator) -> Iterator[Array]:
        """Yield for each fold the number of the piece in which it holds out each entry, or zero.

        Each fold prefers the pieces that earlier ones have held out least.
        """
        uses = np.zeros(self._columns.shape[1])
        while True:
            hit, pieces = self._hits(rng)
            sizes = np.bincount(pieces)
            priorities = np.bincount(pieces, uses[hit]) / sizes + rng.random(len(sizes)) / 2
            slices = self._columns[self._along.mode, hit]
            order = np.lexsort([slices, priorities[pieces]])
            # The last piece is taken whole, unless that is more than a fold of all the entries.
            # It is then cut between two slices.
            last = order[min(self._fold_size, len(order)) - 1]
            whole = np.sum(priorities[pieces] <= priorities[pieces[last]])
            last = order[min(whole, ceil(len(uses) / RULES.parts)) - 1]
            is_taken = priorities[pieces] < priorities[pieces[last]]
            is_taken |= (pieces == pieces[last]) & (slices <= slices[last])
            in_pieces = np.zeros(len(uses), int)
            in_pieces[hit[is_taken]] = 1 + pieces[is_taken]
            uses += in_pieces > 0
            yield in_pieces

    def _hits(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the entries on which holes fall, and the piece of each.

        The mask is rolled again until a fold has a choice of pieces.
        """
        wanted = min(2 * self._fold_size, RULES.enough_observations)
        hits, donors, rolls = [], [], []
        for distance in 1 + rng.permutation(self._along.size - 1):
            moved = self._moved(self._along, distance)
            is_hit = self._along.are_holes(moved)
            hits.append(self._reachable[is_hit])
            donors.append(moved[:, is_hit])
            rolls.append(np.full(is_hit.sum(), distance))
            wanted -= is_hit.sum()
            if wanted <= 0:
                break
        hit = np.concatenate(hits)
        return hit, self._pieces(hit, np.hstack(donors), np.concatenate(rolls))

    def _pieces(self, hit: Array, donors: Array, rolls: Array) -> Array:
        """Number the pieces: the hit entries that long runs of holes join, within one roll.

        Args:
            hit: The known entries on which holes fall.
            donors: The indices of those holes.
            rolls: The distance by which each was moved.
        """
        known = self._columns.take(hit, axis=1)

        def links_along(fibres: _Fibres) -> list[Array]:
            runs = fibres.runs_through(donors)
            by_chance = fibres.runs_through(known).lengths
            observed, expected = (
                _at_least(each, fibres.size) for each in (runs.lengths, by_chance)
            )
            at = np.flatnonzero((observed > RULES.beyond_chance * expected)[runs.lengths])
            at = at[np.lexsort([runs.keys[at], rolls[at]])]
            is_same_run = (np.diff(runs.keys[at]) == 0) & (np.diff(rolls[at]) == 0)
            return [at[:-1][is_same_run], at[1:][is_same_run]]

        ends = np.hstack(in_parallel(links_along, self._fibres))
        graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(hit), len(hit)))
        return connected_components(graph, directed=False)[1]


def _at_least(lengths: Array, longest: int) -> Array:
    """Return for each length up to the longest how many of `lengths` reach it."""
    return np.bincount(lengths, minlength=longest + 1)[::-1].cumsum()[::-1]
