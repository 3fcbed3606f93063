"""Which observations are held out.

A *fold* holds out a tenth of the observations. There are ten folds when observations are few, and
one when they are many. What it holds out is like what will be predicted:

- For an array, it has the shapes of the array's own holes (`holes.py`), since single entries say
  little about a missing day.
- For any other design it is whole samples, dealt evenly from each class or treatment.

The repeats of a sample form a *group*, which is held out whole. The groups that imitate one hole,
such as a day of one sensor, form a *block*. Errors within a block go together, so a standard error
counts blocks, and not observations.
"""

from math import ceil, prod
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, Shape
from ..._tensors.algebra import generic_array
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from ..solvers.covariates import Curvature, Information
from ..solvers.profile import ProfiledObjective
from .holes import block_keys, hole_patterns, missing_in, outages

_ROUNDING = 1e-13  # a difference between two readings, relative to the largest
_KEPT = -1  # in place of a block's number, for what a fold does not hold out


class Groups:
    """The observations that have weight, grouped by the sample that they repeat.

    Two samples are the same if they agree on a generic tensor. Groups are numbered by that
    reading, so their order in the data does not matter.

    Attributes:
        of_each: The group of each observation, or −1 if it has no weight.
        firsts: The first sample of each group.
        treatments: For each group its treatment, if the samples are replicates, and else zero.
        count: The number of distinct measurements.
    """

    def __init__(self, objective: ProfiledObjective) -> None:
        width = objective.operator.per_sample
        readings = objective.operator.measure(_generic_tensor(objective))[::width]
        has_weight = (objective.all_weights > 0).reshape(-1, width)
        order = np.flatnonzero(has_weight.any(axis=1))
        order = order[readings[order].argsort()]
        is_new = _differs(readings[order])
        self.treatments = np.zeros(np.count_nonzero(is_new), int)
        if replicates := _replicates(objective, order, is_new):
            order, is_new, self.treatments = replicates
        of_samples = np.full(len(readings), -1)
        of_samples[order] = is_new.cumsum() - 1
        self.of_each = np.where(has_weight, of_samples[:, None], -1).ravel()
        self.firsts = order[is_new]
        self.count = int(np.logical_or.reduceat(has_weight[order], is_new.nonzero()[0]).sum())


class Split(NamedTuple):
    """The positions that each fold holds out, and the number of the block that each lies in."""

    folds: list[Array]
    blocks: list[Array]


def hold_out(
    objective: ProfiledObjective, groups: Groups, rng: np.random.Generator, is_smooth: bool = False
) -> Split:
    """Return the folds and their blocks. There is no fold if no observation can be spared.

    `is_smooth` says whether a mode may be fitted as smooth, and so can predict an emptied slice.
    """
    split = Split([], [])
    if len(groups.firsts) < 3:
        return split
    if objective.operator.indices is None:
        dealt = _dealt_by_class(objective, groups, rng)
    else:
        has_holes = groups.count < prod(objective.operator.shape)
        columns = objective.operator.indices[:, groups.firsts]
        dealt = _like_the_holes(columns, rng, may_empty_slices=has_holes or is_smooth)
    for of_groups in dealt:
        # The group −1, of the observations with no weight, is never held out.
        blocks = np.append(of_groups, _KEPT)[groups.of_each]
        positions = np.flatnonzero(_dispensable(objective, blocks != _KEPT))
        if len(positions):
            split.folds.append(positions)
            split.blocks.append(blocks[positions])
    return split


def _dealt_by_class(
    objective: ProfiledObjective, groups: Groups, rng: np.random.Generator
) -> list[Array]:
    """Deal the groups in random order, but class by class, so that a rare one is spread evenly.

    A class's only group stays in: without it, the loss of that class would be arbitrary.
    """
    loss, strata, count = objective.loss, groups.treatments, groups.count
    if (classes := loss.classes(loss.start_values(objective.observations))) is not None:
        per_sample = len(groups.of_each) // len(classes)
        strata, count = strata.copy(), count // per_sample
        classes = objective.counted(classes.repeat(per_sample))
        np.maximum.at(strata, objective.counted(groups.of_each), classes)
    order = rng.permutation(len(strata))
    parts = order[strata[order].argsort(kind="stable")].argsort() % RULES.parts
    parts[np.bincount(strata)[strata] == 1] = -1
    folds = range(_fold_count(count, len(strata)))
    return [np.where(parts == fold, np.arange(len(parts)), _KEPT) for fold in folds]


def _like_the_holes(
    columns: Array, rng: np.random.Generator, may_empty_slices: bool
) -> list[Array]:
    """Return, for each fold, each entry's block number or `_KEPT`.

    The blocks have the shapes of the holes. No fold takes more than half of a slice, unless it
    copies an outage in that slice's mode. Empty slices are left out of the array first.

    Where most entries are alone in their slice, as when each reading has a time of its own, that
    limit would leave nothing to hold out. With `may_empty_slices`, such a mode has no limit, if it
    has enough of those entries to give one to each fold.
    """
    columns = np.array([((np.bincount(column) > 0).cumsum() - 1)[column] for column in columns])
    shape = tuple((columns.max(axis=1) + 1).tolist())
    outage = outages(columns, shape)
    dealt = _copied_outages(columns, *outage, rng) if outage else _dealt_blocks(columns, shape, rng)
    mode_of_outages = outage[0] if outage else None
    for mode, column in enumerate(columns):
        counts = np.bincount(column)
        alone = np.sum(counts == 1)
        if may_empty_slices and alone >= max(len(column) / 2, RULES.parts):
            continue
        most = counts - 1 if mode == mode_of_outages else counts // 2
        for blocks in dealt:
            is_too_thin = np.bincount(column, blocks != _KEPT) > most
            blocks[is_too_thin[column]] = _KEPT
    return dealt


def _dealt_blocks(columns: Array, shape: Shape, rng: np.random.Generator) -> list[Array]:
    """Cut the array into blocks of each shape of hole, and deal them out in the shapes' shares."""
    dealt, numbered, expected = {}, 0, 0.0
    for spans, share in hole_patterns(columns, shape).items():
        keys, block_of = np.unique(block_keys(columns, spans, rng), return_inverse=True)
        draws = RULES.parts * (rng.permutation(len(keys)) + 0.5) / len(keys)
        dealt[spans] = share, draws[block_of], numbered + block_of
        numbered += len(keys)
        expected += share * len(keys)
    # An entry that is drawn in two shapes belongs to the larger block.
    shapes = [dealt[spans] for spans in sorted(dealt, key=prod, reverse=True)]

    def blocks_of(fold: int) -> Array:
        is_drawn = [(fold <= draws) & (draws < fold + share) for share, draws, _ in shapes]
        return np.select(is_drawn, [numbers for _, _, numbers in shapes], _KEPT)

    return [blocks_of(fold) for fold in range(_fold_count(columns.shape[1], expected))]


def _copied_outages(
    columns: Array, mode: int, missing: Array, rng: np.random.Generator
) -> list[Array]:
    """Let each well-seen slice lose, in one fold, the entries that a poorly seen one lacks."""
    held = missing_in(columns, mode, rng.choice(np.flatnonzero(missing), len(missing)))
    sound = rng.permutation(np.flatnonzero(missing == 0))
    parts = np.full(len(missing), -1)
    parts[sound] = np.arange(len(sound)) % RULES.parts
    folds = _fold_count(columns.shape[1], len(sound))
    parts = np.where(held, parts[columns[mode]], -1)
    return [np.where(parts == fold, columns[mode], _KEPT) for fold in range(folds)]


def _dispensable(objective: ProfiledObjective, held: Array) -> Array:
    """Return `held`, less the observations that alone determine a covariate's coefficient."""
    if objective.covariates is None:
        return held
    is_kept = ~held & (objective.all_weights > 0)
    return held & ~Information(objective.covariates, Curvature(1.0 * is_kept)).undetermined()


def _fold_count(observations: int, blocks: float) -> int:
    """Return enough folds to hold out enough observations, in enough independent blocks."""
    share = max(RULES.enough_observations / observations, RULES.enough_blocks / blocks)
    return min(RULES.parts, ceil(RULES.parts * share))


def _replicates(
    objective: ProfiledObjective, order: Array, is_new: Array
) -> tuple[Array, ...] | None:
    """Regroup samples by their responses too, if they are replicates of a few treatments.

    In such an experiment new samples will have the same treatments, and one that is held out whole
    cannot be predicted. Many distinct samples of many features are not such an experiment.

    Returns:
        The samples' new order, whether each starts a group, and each group's treatment.
    """
    operator, treatments = objective.operator, is_new.cumsum()
    if operator.indices is not None or objective.loss.has_classes:
        return None
    features = prod(operator.shape) // operator.per_sample
    if RULES.parts <= treatments[-1] < features / 2:
        return None
    seen = (objective.observations * (objective.all_weights > 0)).reshape(-1, operator.per_sample)
    readings = (seen @ generic_array((operator.per_sample,)))[order]
    by_response = np.lexsort([readings, treatments])
    is_new = is_new | _differs(readings[by_response])
    if is_new.sum() < RULES.replicates * treatments[-1]:
        return None
    return order[by_response], is_new, treatments[is_new]


def _differs(readings: Array) -> Array:
    """Whether each reading differs from the one before by more than rounding."""
    return abs(np.diff(readings, prepend=-np.inf)) > _ROUNDING * abs(readings).max()


def _generic_tensor(objective: ProfiledObjective) -> TuckerTensor:
    """Return a tensor of rank 1 whose entries are of one size, so one tolerance suits them all."""
    shape = objective.operator.shape
    draws = np.split(generic_array((sum(shape), 1)), np.cumsum(shape[:-1]))
    return TuckerTensor(np.ones([1] * len(shape)), *(2 + np.sin(draw) for draw in draws))
