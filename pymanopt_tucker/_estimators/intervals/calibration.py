"""Prediction intervals from the residuals that a fit held out.

The method is normalized split conformal prediction (Lei, G'Sell, Rinaldo, Tibshirani and
Wasserman, JASA 2018):

1. Regress the size of the held-out residuals on their features (`scale.py`). These are the
   prediction, how near and how many the surrounding readings are, and the slice of each mode.
2. Divide each residual by a scale that was fitted without it. The quotients are the *scores*.
3. For a new observation, multiply two quantiles of the scores by its scale, and add its
   prediction.

The folds are shaped like the holes, so the scores at the holes are distributed much like the
held-out ones. That makes the coverage right on average, whatever the regression has learnt. The
regression decides how well the widths follow the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil, floor, prod
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import expit

from ..._designs.measurement_operator import MeasurementOperator
from ..._problems.losses import Loss
from ..._problems.objective import Objective
from ..._support.arrays import Array, Shape
from ..selection.standardization import Standardization
from .readings import Readings
from .scale import PARTS, Curve, fit_scale

# The quantiles of a feature at which its curve has knots. Those of the readings end sooner, as the
# largest values of a distance all come from one or two holes.
_PREDICTION_KNOTS = (0.005, 0.05, 0.25, 0.5, 0.75, 0.95, 0.995)
_READING_KNOTS = (0.005, 0.05, 0.25, 0.5, 0.75, 0.95)
_KEPT_SCORES = 200  # order statistics, between which the others are interpolated
# Where the readings lie is noted in a bit for every entry, if that takes less room than they do.
_MOST_ENTRIES_PER_READING = 64
# Deeper inside an outage than the folds went, the scale grows as this power of the distance to a
# reading, as the error of a random walk does.
_OUTAGE_GROWTH = 0.5


class HeldOut(NamedTuple):
    """The observations that the folds held out, and how the chosen model predicted them.

    Attributes:
        positions: Their positions among the observations.
        folds: The number of the fold that held out each.
        predictions: Their expected values under that fold's fit, in the user's units.
    """

    positions: Array
    folds: Array
    predictions: Array


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that intervals need to know of the held-out residuals. It holds no observation.

    Attributes:
        ranks: The ranks of the scores that are kept, from 1 to the number of residuals.
        scores: The scores of those ranks.
        curves: The terms of the logarithm of the scale. One is for the prediction, one for each
            feature of `readings`, and one for each row of `indices_of` an observation.
        ceiling: The scale of the residuals of a constant prediction, which is all that is left
            deep inside an outage.
        is_seen: For each mode, whether each slice has an observation. It is empty unless the
            observations were entries.
        law: The loss, if its `variance` says how the noise grows with the prediction.
        readings: Where they lay, or `None` if the scale does not depend on that.
        parts: If they fell into unconnected parts, the part of each slice of two modes, or −1.
    """

    ranks: Array
    scores: Array
    curves: tuple[Curve, ...]
    ceiling: float
    is_seen: tuple[Array, ...]
    law: Loss | None
    readings: Readings | None
    parts: dict[int, Array]

    @property
    def indexed_modes(self) -> int:
        """The number of indices that an observation has."""
        return len(self.is_seen) or len(self.curves) - 1

    def quantiles(self, level: float) -> tuple[float, float]:
        """The two scores between which a new one lies with a probability of at least `level`.

        A new score is as likely to have any rank among the others, so each tail may hold the
        share (1 − level) / 2 of one more than their number.
        """
        count = int(self.ranks[-1])
        tail = (1 - level) / 2 * (1 + 1e-9)  # so that rounding cannot cost a whole rank
        rank = floor((count + 1) * tail)
        if rank < 1:
            raise ValueError(
                f"An interval at level {level} needs {ceil(1 / tail) - 1} held-out observations, "
                f"but this fit has {count}. Ask for a lower level, or fit more data."
            )
        lower, upper = np.interp([rank, count + 1 - rank], self.ranks, self.scores)
        return float(lower), float(upper)

    def scales(self, predictions: Array, indices: Array, units: Standardization) -> Array:
        """The scale of each new observation's residual, from its prediction and its indices."""
        standard, unit = _in_standard_units(predictions, indices, units, self.law)
        surroundings = self.readings.features(indices) if self.readings else ()
        features = [standard, *surroundings, *indices]
        scales = np.exp(sum(curve(feature) for curve, feature in zip(self.curves, features)))
        depths = np.zeros(len(predictions))  # how much deeper than any fold went, as a logarithm
        for mode in self.readings.places if self.readings else ():
            depths = np.maximum(depths, features[1 + mode] - self.curves[1 + mode].knots[-1])
        grown = np.minimum(scales * np.exp(_OUTAGE_GROWTH * depths), self.ceiling)
        if self.parts:  # between two of them, a fill and the truth vary independently
            first, second = (own[indices[mode]] for mode, own in self.parts.items())
            grown[(first != second) & (np.minimum(first, second) >= 0)] = 2**0.5 * self.ceiling
        return unit * np.maximum(scales, grown)

    def with_empty_slices(
        self, mode: int, places: Array, longer: Callable[[Array], Array]
    ) -> "Calibration":
        """Return the calibration of an array with further slices, in which nothing was observed.

        Args:
            mode: The mode to which they are appended.
            places: Their places, which count only if the mode is smooth.
            longer: Carries a number for each of the old slices over to the new ones.
        """
        is_seen, curves, readings = list(self.is_seen), list(self.curves), self.readings
        is_seen[mode] = np.pad(is_seen[mode], (0, len(places)))
        at = mode - len(is_seen)  # the curves of the slices are the last
        curves[at] = Curve(np.arange(float(len(is_seen[mode]))), longer(curves[at].values))
        if readings:
            padding = [(0, len(places) if k == mode else 0) for k in range(len(is_seen))]
            all_places = dict(readings.places)
            if mode in all_places:
                all_places[mode] = np.append(all_places[mode], places)
            readings = Readings(np.pad(readings.mask, padding), all_places)
        parts = dict(self.parts)
        if mode in parts:
            parts[mode] = np.pad(parts[mode], (0, len(places)), constant_values=-1)
        return replace(
            self, is_seen=tuple(is_seen), curves=tuple(curves), readings=readings, parts=parts
        )


def calibrate(
    objective: Objective,
    held_out: HeldOut,
    units: Standardization,
    smooth: Shape,
    places: dict[int, Array],
    unconnected: dict[int, Array],
) -> Calibration | None:
    """Learn the distribution of a model's residuals, unless there are none or they are of classes.

    Args:
        objective: The observations, in the user's units.
        held_out: Those that the model predicted without having seen them.
        units: The model's standardization.
        smooth: The modes that it took as smooth.
        places: For those of them whose slices are not evenly spaced, their places on a grid.
        unconnected: The attribute `parts` of the result.
    """
    loss, operator = objective.loss, objective.operator
    if loss.has_classes:
        return None
    indices = indices_of(operator, held_out.positions)
    law = None if loss.variance(held_out.predictions) is None else loss
    standard, unit = _in_standard_units(held_out.predictions, indices, units, law)
    readings = _readings(objective, smooth, places)
    surroundings: Array = np.empty((0, len(standard)))
    if readings:
        surroundings = readings.features_in_folds(indices, held_out.folds)
    # An observation that two folds held out would vouch for its own scale, so it counts once. The
    # residuals of a constant variable are all zero, and would narrow the others' intervals.
    usable = np.unique(held_out.positions, return_index=True)[1]
    usable = usable[(np.isfinite(standard) & (unit > 0))[usable]]
    if not len(usable):
        return None
    positions, folds, predictions, indices, standard, unit, surroundings = (
        each[..., usable] for each in (*held_out, indices, standard, unit, surroundings)
    )
    residuals = (objective.observations[positions] - predictions) / unit
    sizes = abs(residuals) if residuals.any() else np.ones(len(residuals))

    knots = [np.unique(np.quantile(standard, _PREDICTION_KNOTS))]
    knots += [np.unique(np.quantile(each, _READING_KNOTS)) for each in surroundings]
    knots += [np.arange(float(size)) for size in _indexed_shape(operator)]
    parts = _parts(operator, positions, folds, indices)
    curves, scales = fit_scale(sizes, [standard, *surroundings, *indices], knots, parts)

    of_readings = slice(1, 1 + len(surroundings))
    if not smooth and not any(curve.values.any() for curve in curves[of_readings]):
        readings, curves[of_readings] = None, []
    observed = units.standardized(objective.observations[positions], indices)
    spread = np.mean(abs(observed - np.median(observed)) / (unit if law else 1))

    ranks = _kept_ranks(len(residuals))
    scores = np.sort(residuals / scales)[ranks - 1]
    is_seen = objective.seen_slices or [np.ones(size, bool) for size in operator.shape]
    is_seen = is_seen if operator.reads_entries else []
    return Calibration(
        ranks=ranks,
        scores=scores,
        curves=tuple(curves),
        ceiling=float(spread / sizes.mean()),
        is_seen=tuple(is_seen),
        law=law,
        readings=readings,
        parts=unconnected,
    )


def indices_of(operator: MeasurementOperator, positions: Array) -> Array:
    """The indices of some measurements, one row per mode, in the tensor or in an array response.

    A measurement that is an entry of neither has no indices, and the result then has no rows.
    """
    if operator.indices is not None:
        return np.asarray(operator.indices)[:, positions]
    shape = _indexed_shape(operator)
    if not shape:
        return np.empty((0, len(positions)), int)
    return np.array(np.unravel_index(positions % prod(shape), shape))


def _indexed_shape(operator: MeasurementOperator) -> Shape:
    return operator.shape if operator.reads_entries else operator.observation_shape[1:]


def _in_standard_units(
    predictions: Array, indices: Array, units: Standardization, law: Loss | None
) -> tuple[Array, Array]:
    """The standardized predictions, and the unit in which each one's residual is measured.

    That of a count grows with its root, as under the Poisson law. The regression then only has to
    learn the overdispersion, and larger counts than it saw get wider intervals.
    """
    if law and (variances := law.variance(predictions)) is not None:
        return np.log1p(variances), np.sqrt(1 + variances)
    unit = np.ones(len(predictions))
    for mode, spreads in zip(units.modes, units.spreads):
        unit *= spreads[indices[mode]]
    return units.standardized(predictions, indices), unit


def _readings(objective: Objective, smooth: Shape, places: dict[int, Array]) -> Readings | None:
    """Where the observations lie, if they are entries and not too thinly spread to matter."""
    indices, shape = objective.operator.indices, objective.operator.shape
    if indices is None or prod(shape) > _MOST_ENTRIES_PER_READING * objective.count:
        return None
    mask = np.zeros(shape, bool)
    mask[tuple(objective.counted(np.asarray(indices)))] = True
    return Readings(mask, {mode: places.get(mode, np.arange(shape[mode])) for mode in smooth})


def _parts(operator: MeasurementOperator, positions: Array, folds: Array, indices: Array) -> Array:
    """Deal the residuals into parts, and keep those of one sample or of one hole together.

    The residuals of a missing day are alike. If one of them had its scale from the others, the
    scores would flatter.
    """
    if operator.reads_entries:
        groups = _holes(indices, folds, operator.shape)
    else:
        groups = np.unique(positions // operator.per_sample, return_inverse=True)[1]
    return np.random.default_rng(0).permutation(groups.max() + 1)[groups] % PARTS


def _holes(indices: Array, folds: Array, shape: Shape) -> Array:
    """Number the holes that the folds made: the connected sets of entries that each held out."""
    from scipy.sparse.csgraph import connected_components

    # Keys are flat indices in a padded array, so that neighbours differ by a stride. In a huge
    # array they wrap around, which does no harm.
    strides = np.cumprod(np.array([1, *(2 * size + 1 for size in shape)], np.uint64))
    keys = strides @ np.vstack([indices, folds]).astype(np.uint64)
    keys, entry_of = np.unique(keys, return_inverse=True)
    wanted = keys + strides[:-1, None]
    found = keys.searchsorted(wanted) % len(keys)
    is_link = keys[found] == wanted
    ends = np.nonzero(is_link)[1], found[is_link]
    links = scipy.sparse.coo_array((np.ones(len(ends[0])), ends), (len(keys), len(keys)))
    return connected_components(links, directed=False)[1][entry_of]


def _kept_ranks(count: int) -> Array:
    """Ranks from 1 to `count`, which lie closest in the tails, where the scores are far apart."""
    log_odds = np.log(2 * count) * np.linspace(-1, 1, _KEPT_SCORES)
    return np.unique(np.ceil(count * expit(log_odds)).astype(int))
