"""Which observations are held out.

A *fold* holds out up to a tenth of the observations. There are ten folds when observations are few,
and one when they are many. What it holds out is like what will be predicted:

- For an array with holes, it is those holes, moved (`moved_holes.py`).
- Otherwise it is whole samples, dealt evenly from each class or treatment.

The repeats of a sample form a *group*, which is held out whole.
"""

from collections.abc import Iterator
from itertools import islice
from math import prod
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, Shape
from ..._tensors.algebra import generic_array
from ..._tensors.tucker import TuckerTensor
from ..rules import RULES
from ..solvers.covariates import Curvature, Information
from ..solvers.profile import ProfiledObjective
from .moved_holes import MovedHoles

_ROUNDING = 1e-13  # a difference between two readings, relative to the largest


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
    """For each fold, the positions that it holds out, and the number of the piece of each."""

    folds: list[Array]
    pieces: list[Array]


def hold_out(
    objective: ProfiledObjective,
    groups: Groups,
    rng: np.random.Generator,
    ordered: Shape,
    variables: Shape,
) -> Split:
    """Return the folds, of which there is none if no observation can be spared.

    Folds are added until they hold out enough observations, in enough independent pieces, or
    until the observations that they fit are no longer few.
    `ordered` and `variables` are as for `MovedHoles`.
    """
    split = Split([], [])
    if len(groups.firsts) < 3:
        return split
    source, columns = _dealt_by_class(objective, groups, rng), None
    if objective.operator.indices is not None:
        columns = _without_empty_slices(objective.operator.indices[:, groups.firsts])
        holes = MovedHoles(columns, ordered, variables)
        source = holes.folds(rng) if holes.can_fill_folds else source
    per_observation = objective.operator.per_sample if objective.loss.has_classes else 1
    pieces = 0
    most_folds = np.clip(RULES.small // objective.count, 1, RULES.parts)
    for of_groups in islice(source, most_folds):
        if columns is not None:
            held = np.flatnonzero(of_groups)
            of_groups[np.setdiff1d(held, _leaving_no_slice_empty(columns, held))] = 0
        # The group −1, of the observations with no weight, is never held out.
        numbers = np.append(of_groups, 0)[groups.of_each]
        if len(positions := np.flatnonzero(_dispensable(objective, numbers > 0))):
            split.folds.append(positions)
            split.pieces.append(numbers[positions])
        pieces += len(np.unique(of_groups[of_groups > 0]))
        observations = sum(map(len, split.folds)) // per_observation
        if pieces >= RULES.enough_pieces and observations >= RULES.enough_observations:
            break
    return split


def _dealt_by_class(
    objective: ProfiledObjective, groups: Groups, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield for each fold a number of its own for each group that it holds out, or zero.

    They are dealt in random order, but class by class, so that a rare one is spread evenly. A
    class's only group stays in: without it, the loss of that class would be arbitrary.
    """
    loss, strata = objective.loss, groups.treatments
    if (classes := loss.classes(loss.start_values(objective.observations))) is not None:
        classes = objective.counted(classes.repeat(len(groups.of_each) // len(classes)))
        strata = strata.copy()
        np.maximum.at(strata, objective.counted(groups.of_each), classes)
    order = rng.permutation(len(strata))
    parts = order[strata[order].argsort(kind="stable")].argsort() % RULES.parts
    parts[np.bincount(strata)[strata] == 1] = -1
    for fold in range(RULES.parts):
        yield np.where(parts == fold, 1 + np.arange(len(parts)), 0)


def _without_empty_slices(columns: Array) -> Array:
    """Return the indices of some entries, with only the slices that hold any counted."""
    return np.array([((np.bincount(column) > 0).cumsum() - 1)[column] for column in columns])


def _leaving_no_slice_empty(columns: Array, held: Array) -> Array:
    """Return the held entries, less half of those of any slice that would lose all of its own.

    Where most entries are alone in their slice, as when each reading has a time of its own, that
    would leave nothing to hold out. Such a mode's slices may be emptied.
    """
    for column in columns:
        counts = np.bincount(column)
        if np.sum(counts == 1) < max(len(column) / 2, RULES.parts):
            is_emptied = np.bincount(column[held], minlength=len(counts)) == counts
            held = held[column[held].argsort(kind="stable")]
            place_in_slice = np.arange(len(held)) - column[held].searchsorted(column[held])
            held = held[~is_emptied[column[held]] | (place_in_slice % 2 == 1)]
    return held


def _dispensable(objective: ProfiledObjective, held: Array) -> Array:
    """Return `held`, less the observations that alone determine a covariate's coefficient."""
    if objective.covariates is None:
        return held
    is_kept = ~held & (objective.all_weights > 0)
    return held & ~Information(objective.covariates, Curvature(1.0 * is_kept)).undetermined()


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
