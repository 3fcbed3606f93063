"""Holes that are unlike the observations by which a model was scored, and their error.

A model is scored on held-out entries of slices that are otherwise seen. Three kinds of holes are
harder than those, and the reported error would flatter if it left them out:

- empty slices of an ordered mode, which are imitated by fitting the winner once more, with runs
  of whole slices hidden;
- empty slices of any other mode, which get the mean slice;
- the holes between parts of the data that are not connected.
"""

from collections.abc import Iterator
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..._support.arrays import Array, Shape
from ..._support.notices import warn
from ..._tensors.tucker import TuckerTensor
from ..intervals.calibration import HeldOut
from ..rules import RULES
from .candidates import Model
from .task import Task
from .training import Answer, Training


class BlindSpot(NamedTuple):
    """A number of holes, and the squared relative error to expect in them."""

    holes: float
    squared_error: float


def error_at_all_holes(task: Task, error: float, blind_spots: list[BlindSpot]) -> float:
    """Return the relative error at all the holes, from the `error` at the ordinary ones."""
    if not blind_spots:
        return error
    blind = sum(spot.holes for spot in blind_spots)
    ordinary = max(prod(task.shape) - task.groups.count - blind, 0)
    squares = ordinary * error**2 + sum(spot.holes * spot.squared_error for spot in blind_spots)
    return max(error, (squares / (ordinary + blind)) ** 0.5)


class _Gap(NamedTuple):
    """One kind of run of empty slices in a mode: their number, and the slices that imitate them."""

    mode: int
    slices: int
    hidden: Array


class Imitation(NamedTuple):
    """The blind spots in the empty slices of some modes, and the predictions that showed them."""

    modes: set[int]
    blind_spots: list[BlindSpot]
    held_out: list[HeldOut]


NO_IMITATION = Imitation(set(), [], [])


def in_ordered_slices(model: Model, answer: Answer) -> Imitation:
    """Return the error in the empty slices of the ordered modes, by hiding others like them.

    The fit starts from the answer with the hidden slices interpolated, so it has forgotten them.
    """
    task = model.costs.task
    objective, indices = task.objective, task.objective.operator.indices
    if indices is None:
        return NO_IMITATION
    gaps = [gap for mode in task.ordered for gap in _gaps(task, mode)]
    if not gaps:
        return NO_IMITATION
    masks = [np.isin(indices[gap.mode], gap.hidden) & (objective.all_weights > 0) for gap in gaps]
    hidden = np.flatnonzero(np.any(masks, axis=0))
    training = Training(model.costs, hidden)
    start = answer.as_start_for(training)
    fit = model.solver(training.objective).advance(answer.setting, start, lambda _: None)
    without = Answer(training, answer.setting, fit)
    predictions, scales = without.predictions_of(without.tensor), task.scales
    deviances, spots = scales.deviances(predictions), []
    for gap, mask in zip(gaps, masks):
        holes = gap.slices * prod(task.shape) / task.shape[gap.mode]
        squared_error = deviances[mask].sum() / (scales.null_deviances[mask].sum() or 1)
        spots.append(BlindSpot(holes, squared_error))
    held_out = HeldOut(hidden, np.full(len(hidden), len(task.folds)), predictions[hidden])
    return Imitation({gap.mode for gap in gaps}, spots, [held_out])


def _gaps(task: Task, mode: int) -> Iterator[_Gap]:
    """Yield the runs between seen slices, which are interpolated, and those at the two ends."""
    order = np.argsort(task.places[mode])
    is_seen = task.objective.seen_slices[mode][order]
    seen = order[is_seen]
    first, *between, last = np.diff(np.flatnonzero(is_seen), prepend=-1, append=len(order)) - 1
    most = len(seen) // RULES.parts  # slices to hide for each kind
    if most and any(between):
        lengths = np.minimum([length for length in between if length], most)
        lengths = task.rng.choice(lengths, round(most / lengths.mean()))
        starts = task.rng.integers(1, len(seen) - lengths)
        runs = [seen[start : start + length] for start, length in zip(starts, lengths)]
        yield _Gap(mode, sum(between), np.concatenate(runs))
    if most and first + last:
        ends = np.append(seen[: min(first, most)], seen[len(seen) - min(last, most) :])
        yield _Gap(mode, first + last, ends)


def in_mean_slices(task: Task, answer: Answer, imitated: set[int]) -> list[BlindSpot]:
    """Return a blind spot for each mode with empty slices that were not `imitated`.

    The error there is the one that the observations would have, were every slice the mean slice.
    """
    sizes, spots = list(task.shape), []
    for mode, is_seen in enumerate(task.objective.seen_slices):
        before, sizes[mode] = prod(sizes), int(is_seen.sum())
        if mode not in imitated and not is_seen.all():
            core, *factors = answer.tensor
            factors[mode] = np.tile(factors[mode][is_seen].mean(axis=0), (len(is_seen), 1))
            predictions = answer.predictions_of(TuckerTensor(core, *factors))
            spots.append(BlindSpot(before - prod(sizes), _squared_error(task, predictions)))
    return spots


def unconnected_parts(task: Task, smooth: Shape) -> dict[int, Array]:
    """Warn if the observations fall into large parts that share no slice of some two modes.

    A low rank then says nothing of the holes between the parts, though each part is predicted
    well. A smooth mode links its neighbouring slices, which helps where the parts alternate along
    it.

    Returns:
        For each of the two modes, the large part of each slice, or −1. With no such parts it is
            empty.
    """
    objective = task.objective
    if objective.operator.indices is None:
        return {}
    indices = objective.counted(objective.operator.indices)
    for first, second in combinations(range(len(task.shape)), 2):
        shape = task.shape[first], task.shape[second]
        parts, is_large = _parts(indices[first], indices[second], shape)
        if is_large.sum() < 2:
            continue
        of_modes = zip((first, second), parts)
        if any(_alternate(own, is_large, task.places[k]) for k, own in of_modes if k in smooth):
            continue
        warn(
            f"The observations are not connected: they fall into {is_large.sum()} large parts that "
            f"share no slice of mode {first} or of mode {second}. The holes between the parts are "
            "not determined. Fit each part alone, or add observations that link them."
        )
        return {k: np.where(is_large[own], own, -1) for k, own in zip((first, second), parts)}
    return {}


def between_parts(task: Task, parts: dict[int, Array]) -> list[BlindSpot]:
    """Return the blind spot between `unconnected_parts`, if there are any.

    A fill there is unrelated to the truth, so its squared error is about twice the variance.
    """
    if not parts:
        return []
    objective = task.objective
    heights, widths = (np.bincount(own[own >= 0]) / len(own) for own in parts.values())
    share = heights.sum() * widths.sum() - heights @ widths
    mean = objective.mean(objective.loss.start_values(objective.observations))
    variance = _squared_error(task, np.full(objective.operator.count, mean))
    return [BlindSpot(share * prod(task.shape), 2 * variance)]


def _parts(rows: Array, columns: Array, shape: tuple[int, int]) -> tuple[list[Array], Array]:
    """Return the connected part of each row and of each column, and whether each part is large."""
    height, size = shape[0], sum(shape)
    ends = rows.astype(np.intp), height + columns.astype(np.intp)
    graph = coo_array((np.ones(len(rows), bool), ends), shape=(size, size)).tocsr()
    count, labels = connected_components(graph, directed=False)
    parts = np.split(labels, [height])

    def shares(members: Array) -> Array:
        return np.bincount(members, minlength=count) / len(members)

    of_slices = np.minimum(*map(shares, parts))
    return parts, np.maximum(shares(labels[rows]), of_slices) > RULES.large_part


def _alternate(parts: Array, is_large: Array, places: Array) -> bool:
    """Whether the large parts of a mode's slices change often along their places."""
    in_order = parts[np.argsort(places)]
    in_order = in_order[is_large[in_order]]
    return np.mean(in_order[1:] != in_order[:-1]) > RULES.large_part


def _squared_error(task: Task, predictions: Array) -> float:
    return float(task.scales.deviances(predictions).sum() / (task.scales.null_deviances.sum() or 1))
