"""Intervals around a fit's predictions, the reasons why a fit may have none, and their storage."""

import numbers
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..._designs.measurement_operator import MeasurementOperator
from ..._problems.losses import Loss
from ..._support.arrays import Array, Shape
from ..._support.inputs import finite_array, require_shape
from ..intervals.calibration import Calibration, indices_of
from ..intervals.readings import Readings
from ..intervals.scale import Curve
from ..result import Estimate, expected

_STAND_INS = 32  # seen slices that are drawn to learn how much an empty one may differ

Bounds = tuple[Array, Array]
Indices = Sequence[Array] | Array  # a vector for each mode


class Intervals:
    """The intervals of one estimate at one level, for each form in which they are asked for.

    Raises:
        ValueError: If the level is no probability, or the estimate has too little to go on.
    """

    def __init__(self, estimate: Estimate, level: Any) -> None:
        if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.9 does, but is {level!r}.")
        if estimate.calibration is None:
            raise ValueError(_why_there_are_none(estimate))
        self._estimate, self._calibration = estimate, estimate.calibration
        self._level = float(level)
        self._quantiles = self._calibration.quantiles(self._level)

    def of_design(self, operator: MeasurementOperator, predictions: Array) -> Bounds:
        """The bounds of a design's measurements, which must be of the kind that was fitted."""
        indices = indices_of(operator, np.arange(operator.count))
        self._require_kind(operator.reads_entries, len(indices))
        return self._around(predictions, indices)

    def of_entries(self, predictions: Array, indices: Indices) -> Bounds:
        """The bounds of some entries, which are given by an array of indices for each mode."""
        self._require_kind(True, len(indices))
        return self._around(predictions, np.array(indices))

    def of_samples(self, predictions: Array) -> Bounds:
        """The bounds of a regression's responses, whose first axis is over the samples."""
        indices = np.indices(predictions.shape).reshape(predictions.ndim, -1)
        return self._around(predictions, indices[1:])

    def of_holes(self, filled: Array, holes: tuple[Array, ...], indices: Indices) -> Bounds:
        """Two copies of filled data, with the bounds at its holes, which have these indices."""
        lower, upper = filled.copy(), filled.copy()
        lower[holes], upper[holes] = self.of_entries(filled[holes], indices)
        return lower, upper

    def _require_kind(self, are_entries: bool, modes: int) -> None:
        calibration = self._calibration
        if are_entries != bool(calibration.is_seen) or modes != calibration.indexed_modes:
            fitted = "single entries" if calibration.is_seen else "another kind of measurement"
            raise ValueError(
                f"This fit observed {fitted}, and its held-out residuals say nothing of these "
                "measurements. Ask with a design of the fitted kind. For the error of the tensor "
                "itself, see EstimationProblem.standard_errors."
            )

    def _around(self, predictions: Array, indices: Array) -> Bounds:
        flat, loss = predictions.ravel(), self._estimate.loss
        scales = self._calibration.scales(flat, indices, self._estimate.units)
        below, above = (quantile * scales for quantile in self._quantiles)

        in_empty, spreads = self._spreads_in_empty_slices(indices)
        reach = ndtri((1 + self._level) / 2) * spreads
        below[in_empty] = -np.hypot(below[in_empty], reach)
        above[in_empty] = np.hypot(above[in_empty], reach)

        least, most = loss.bounds if loss else (-np.inf, np.inf)
        lower, upper = ((flat + shift).clip(least, most) for shift in (below, above))
        return lower.reshape(predictions.shape), upper.reshape(predictions.shape)

    def _spreads_in_empty_slices(self, indices: Array) -> tuple[Array, Array]:
        """The entries that lie in an empty slice, and the spread of the seen slices at each.

        Such a slice is filled with the mean of the others, and no fold held one out. It is taken
        to be like one of them, drawn at random. A smooth mode's are left to the distance curve.
        """
        estimate, is_seen = self._estimate, self._calibration.is_seen
        modes = [mode for mode in range(len(is_seen)) if mode not in estimate.smooth]
        is_empty = {mode: ~is_seen[mode][indices[mode]] for mode in modes}
        in_empty = np.flatnonzero(np.any([*is_empty.values()], axis=0))
        if not len(in_empty):
            return in_empty, np.empty(0)

        rng, moved = np.random.default_rng(0), indices[:, in_empty]
        centres = expected(estimate.loss, estimate.tensor.entries(moved.T))
        stand_ins = {k: rng.permutation(np.flatnonzero(is_seen[k])) for k in modes}
        squares = np.zeros(len(in_empty))
        for draw in range(_STAND_INS):
            for mode, seen in stand_ins.items():
                moved[mode, is_empty[mode][in_empty]] = seen[draw % len(seen)]
            squares += (expected(estimate.loss, estimate.tensor.entries(moved.T)) - centres) ** 2
        return in_empty, np.sqrt(squares / _STAND_INS)


def _why_there_are_none(estimate: Estimate) -> str:
    """The message for an estimate with no calibration, which names the cause and the remedy."""
    if estimate.loss and estimate.loss.has_classes:
        return (
            "Under a binary loss an observation is 0 or 1, so an interval would say nothing. The "
            "probability that predict returns already says how sure it is."
        )
    if estimate.held_out_error is not None:
        return (
            "This fit was saved by an older release, which kept nothing of its held-out "
            "residuals, and intervals are made from those. Fit the data again."
        )
    if estimate.is_warm:
        advice = "A warm start may have seen all the data. Fit again without initial."
    else:
        advice = (
            "Fit again with rank or ridge left at 'auto'. Even then nothing is held out by extend, "
            "by least squares on an array with no holes, or from very few observations."
        )
    return f"This fit held no observations out, and intervals are made from those. {advice}"


def calibration_members(calibration: Calibration | None) -> dict[str, Array]:
    """The members of a fit's file that hold its calibration."""
    if calibration is None:
        return {}
    members = {"ranks": calibration.ranks, "scores": calibration.scores}
    members["ceiling"] = np.array(calibration.ceiling)
    members["has_counts"] = np.array(calibration.law is not None)
    members |= {f"curve_{at}": np.array(curve) for at, curve in enumerate(calibration.curves)}
    members |= {f"seen_{mode}": seen for mode, seen in enumerate(calibration.is_seen)}
    members |= {f"parts_{mode}": parts for mode, parts in calibration.parts.items()}
    if readings := calibration.readings:
        members["readings"] = np.packbits(readings.mask)
        members |= {f"places_{mode}": places for mode, places in readings.places.items()}
    return {f"interval_{name}": array for name, array in members.items()}


def implied_calibration_members(
    members: Mapping[str, Array], order: int, smooth: Shape
) -> list[str]:
    """Return the members of a calibration that must be there, given those that are.

    There is a curve for the prediction. A fit of entries has one more for each mode, and with
    readings two more.
    """
    present = {name.removeprefix("interval_") for name in members if name.startswith("interval_")}
    if not present:
        return []
    implied = ["scores"]
    curves = max(1, sum(name.startswith("curve_") for name in present))
    if any(name.startswith("seen_") for name in present):
        implied += [f"seen_{mode}" for mode in range(order)]
        has_readings = "readings" in present or curves > 1 + order
        curves = 1 + (2 * order if has_readings else order)
        if has_readings:
            implied += ["readings", *(f"places_{mode}" for mode in smooth)]
    implied += [f"curve_{at}" for at in range(curves)]
    return [f"interval_{name}" for name in implied]


def calibration_in(
    members: Mapping[str, Array], shape: Shape, loss: Loss | None
) -> Calibration | None:
    """The inverse of `calibration_members`, for a fit of this shape under this loss."""
    if "interval_scores" not in members:
        return None

    def numbered(name: str) -> dict[int, Array]:
        prefix = f"interval_{name}_"
        found = {int(key.removeprefix(prefix)): key for key in members if key.startswith(prefix)}
        return {at: finite_array(members[found[at]], found[at]) for at in sorted(found)}

    def by_mode(name: str) -> dict[int, Array]:
        arrays = numbered(name).items()
        return {k: require_shape(array, (shape[k],), f"interval_{name}_{k}") for k, array in arrays}

    readings = None
    if "interval_readings" in members:
        bits = require_shape(members["interval_readings"], (-(-prod(shape) // 8),), "The readings")
        mask = np.unpackbits(bits, count=prod(shape)).reshape(shape).astype(bool)
        readings = Readings(mask, by_mode("places"))
    ranks, scores = (finite_array(members[f"interval_{n}"], n) for n in ("ranks", "scores"))
    return Calibration(
        ranks=ranks,
        scores=require_shape(scores, ranks.shape, "interval_scores"),
        curves=tuple(Curve(*rows) for rows in numbered("curve").values()),
        is_seen=tuple(seen.astype(bool) for seen in by_mode("seen").values()),
        ceiling=float(members["interval_ceiling"]),
        law=loss if members["interval_has_counts"] else None,
        readings=readings,
        parts=by_mode("parts"),
    )
