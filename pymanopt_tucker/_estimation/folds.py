"""Which observations are held out."""

from math import ceil, prod

import numpy as np

from .._problems.covariates import Curvature, Information
from .._problems.objective import Objective
from .._support.arrays import Array, Shape
from .._tensors.algebra import generic_array
from .._tensors.ranks import degrees_of_freedom
from .._tensors.tucker import TuckerTensor
from .patterns import block_keys, hole_patterns, missing_in, outages

_PARTS = 10  # with fewer, the folds have so much less data that they favour too much shrinkage
_REPLICATES = 3  # different responses to one level, on average
_ENOUGH_GROUPS, _ENOUGH_BLOCKS = 1000, 100  # held out, over all folds


class Folds:
    """Tenths of the observations that have weight: ten when they are few, one when they are many.

    The repeats of a sample are one *group*, with all their measurements. Two samples are the same
    if they agree on a generic tensor. Groups are numbered by that reading, so their order in the
    data does not matter.

    Attributes:
        groups: The group of each observation that has weight.
        count: The number of distinct measurements.
        held_out: For each fold, the positions of the observations that it leaves out.
    """

    def __init__(self, objective: Objective, rng: np.random.Generator | None) -> None:
        self._objective, width = objective, objective.operator.per_sample
        readings = objective.operator.measure(_generic_tensor(objective))[::width]
        has_weight = (objective.all_weights > 0).reshape(-1, width)
        order = np.flatnonzero(has_weight.any(axis=1))
        order = order[readings[order].argsort()]
        is_new = _differs(readings[order])
        self._levels: Array | None = None
        if replicates := _replicates(objective, order, is_new):
            order, is_new, self._levels = replicates
        self.groups = np.full(len(readings), -1)
        self.groups[order] = is_new.cumsum() - 1
        self._firsts, self.count = order[is_new], int(is_new.sum())
        if width > 1:
            self.groups = np.where(has_weight, self.groups[:, None], -1).ravel()
            self.count = int(np.logical_or.reduceat(has_weight[order], is_new.nonzero()[0]).sum())
        self.held_out: list[Array] = []
        if rng is not None and len(self._firsts) >= 3:
            is_entries = objective.operator.indices is not None
            sets = self._like_the_holes(rng) if is_entries else self._by_class(rng)
            # The group −1, of the observations without weight, is never held out.
            masks = (self._dispensable(np.append(s, False)[self.groups]) for s in sets)
            self.held_out = [np.flatnonzero(mask) for mask in masks if mask.any()]

    def are_too_small_for(self, rank: Shape) -> bool:
        """Whether every entry is observed, and no fold of them could determine this rank."""
        operator = self._objective.operator
        is_full = self.count == prod(operator.shape) and operator.reads_entries
        is_large = degrees_of_freedom(operator.shape, rank) > self.count * (1 - 2 / _PARTS)
        return is_full and is_large and self._objective.loss.has_units

    def _by_class(self, rng: np.random.Generator) -> list[Array]:
        """Groups in random order, but by class or level, so that a rare one is dealt out evenly.

        A class's only group stays in: without it, the loss of that class would be arbitrary.
        """
        objective, loss, groups = self._objective, self._objective.loss, len(self._firsts)
        of_groups, each = np.zeros(groups, int) if self._levels is None else self._levels, 1
        if loss.has_classes:
            classes = loss.classes(loss.start_values(objective.observations))
            classes = classes.repeat(each := len(self.groups) // len(classes))
            np.maximum.at(of_groups, *map(objective.counted, (self.groups, classes)))
        order = rng.permutation(groups)
        parts = order[of_groups[order].argsort(kind="stable")].argsort() % _PARTS
        parts[np.bincount(of_groups)[of_groups] == 1] = -1
        return [parts == fold for fold in range(_folds(self.count // each, groups))]

    def _dispensable(self, held: Array) -> Array:
        """`held`, less the observations that alone determine a scalar covariate's coefficient."""
        if (covariates := self._objective.covariates) is None:
            return held
        kept = Curvature(1.0 * (~held & (self.groups >= 0)))
        return held & ~Information(covariates, kept).undetermined()

    def _like_the_holes(self, rng: np.random.Generator) -> list[Array]:
        """No fold takes most of a slice, unless it copies an outage in that mode."""
        columns = np.asarray(self._objective.operator.indices)[:, self._firsts]
        columns = np.array([((np.bincount(c) > 0).cumsum() - 1)[c] for c in columns])
        shape, most = tuple((columns.max(1) + 1).tolist()), np.full(len(columns), 0.5)
        if outage := outages(columns, shape):
            sets, most[outage[0]] = _copied_outages(columns, *outage, rng), 1 - 1e-9
        else:
            sets = _dealt_blocks(columns, shape, rng)
        for held in sets:
            for column, share in zip(columns, most):
                held &= (np.bincount(column, held) <= share * np.bincount(column))[column]
        return sets


def _dealt_blocks(columns: Array, shape: Shape, rng: np.random.Generator) -> list[Array]:
    """Blocks of the holes' shapes, in their shares."""
    dealt, blocks = [], 0.0
    for spans, share in hole_patterns(columns, shape).items():
        keys, block_of = np.unique(block_keys(columns, spans, rng), return_inverse=True)
        dealt.append((share, (_PARTS * (rng.permutation(len(keys)) + 0.5) / len(keys))[block_of]))
        blocks += share * len(keys)
    return [
        np.any([(fold <= places) & (places < fold + share) for share, places in dealt], axis=0)
        for fold in range(_folds(columns.shape[1], blocks))
    ]


def _copied_outages(
    columns: Array, mode: int, poor: Array, rng: np.random.Generator
) -> list[Array]:
    """Each well-seen slice loses, in one fold, the entries that a poorly seen one lacks."""
    held = missing_in(columns, mode, rng.choice(np.flatnonzero(poor), len(poor)))
    sound, parts = rng.permutation(np.flatnonzero(poor == 0)), np.full(len(poor), -1)
    parts[sound] = np.arange(len(sound)) % _PARTS
    folds = _folds(columns.shape[1], len(sound))
    return [held & (parts[columns[mode]] == fold) for fold in range(folds)]


def _differs(readings: Array) -> Array:
    """Whether each differs from the one before by more than rounding."""
    return abs(np.diff(readings, prepend=-np.inf)) > 1e-13 * abs(readings).max()


def _replicates(objective: Objective, order: Array, is_new: Array) -> tuple[Array, ...] | None:
    """The same grouping by response too, and each group's level, if the samples are replicates.

    In an experiment with a few levels, such as treatments, new samples will be at those levels,
    and one that is held out whole cannot be predicted. Few levels of many features are not such.
    """
    operator, levels = objective.operator, is_new.cumsum()
    if operator.indices is not None or objective.loss.has_classes:
        return None
    if levels[-1] >= _PARTS and 2 * levels[-1] * operator.per_sample < prod(operator.shape):
        return None
    seen = (objective.observations * (objective.all_weights > 0)).reshape(-1, operator.per_sample)
    readings = (seen @ generic_array((operator.per_sample,)))[order]
    by_response = np.lexsort([readings, levels])
    is_new = is_new | _differs(readings[by_response])
    has_replicates = is_new.sum() >= _REPLICATES * levels[-1]
    return (order[by_response], is_new, levels[is_new]) if has_replicates else None


def _folds(groups: int, blocks: float) -> int:
    return min(_PARTS, ceil(_PARTS * max(_ENOUGH_GROUPS / groups, _ENOUGH_BLOCKS / blocks)))


def _generic_tensor(objective: Objective) -> TuckerTensor:
    """Of rank 1, with all entries of one size, so that one tolerance suits all readings."""
    shape = objective.operator.shape
    draws = np.split(generic_array((sum(shape), 1)), np.cumsum(shape[:-1]))
    return TuckerTensor(np.ones([1] * len(shape)), *(2 + np.sin(draw) for draw in draws))
