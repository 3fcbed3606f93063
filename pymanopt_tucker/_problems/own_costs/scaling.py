"""Coordinates in which all unknowns have the same units (Moré, 1978).

Damping, tolerances and stopping rules all measure a step by its norm, which means nothing where a
tensor is in volts and an offset in hours. So each coordinate is multiplied by the root of the
cost's curvature in it. An entry of a `Euclidean` component has a scale of its own, and any other
component has one for all its coordinates. As in MINPACK, the curvature that counts is the largest
that the run has met, so an unknown whose effect fades is not sent far away.

Where a Jacobian of residuals is formed, every unknown's effect is known at each step. The scales
then follow a fading effect with a lag, since an old one can be wrong by many powers of ten. And a
step is refused if it sends an unknown far away, and so ends its effect: the "evaporation" of
Transtrum and Sethna (2012). A rate of decay that grows until its term is zero is an example.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from pymanopt.manifolds import Euclidean

from ..._designs.jacobian import Operator
from ..._manifolds.frame import Frame, Point, Vector
from ..._manifolds.points import components_of, tensor_manifolds
from ..._solver.direct import RootSolver, StepSolver
from ..._solver.model import LocalModel
from ..._solver.stationarity import is_clearly_lower
from ..._solver.stopping import Occasion, Stop
from ..._support.arrays import Array, norm
from .plain import PlainModel
from .residuals import ResidualModel

# Measuring curvatures takes products with H, so it waits until the norm of a component has
# changed by this factor.
_MOST_DRIFT = 2
_FORGETTING = 4  # the most that a curvature which sets a scale falls in one step, where it may
_UNSEEN = 1e-7  # a singular value of J, relative to the largest, whose direction H does not see
_PROBE = 1e-3  # the length of a step in such a direction, relative to the point
_FADED = 1e-8  # the share of its curvature below which an unknown has lost its effect
_MOST_PROBED = 32  # of such unknowns, which are moved back one by one at the end of a run
_WAYS_BACK = 0.5 ** np.arange(1, 21)  # the shares of its way from the start at which one is tried
_PLATEAU = Stop(
    "an unknown has lost its effect, on a plateau of the cost",
    converged=False,
    advice="An unknown has gone where it no longer changes the residuals, though the cost is lower "
    "on the way there. Start it nearer to its answer.",
)


class _Curvatures(NamedTuple):
    """The curvature of each coordinate.

    Attributes:
        values: Those that set the scales.
        norms: The norm of each component when they were measured.
        latest: What was measured then.
        largest: The largest that the run has met.
    """

    values: Array
    norms: Array
    latest: Array
    largest: Array


class ScaledModel(LocalModel):
    """Another model, in scaled coordinates.

    The first tensor keeps its units. With no tensor, the unknown of the largest curvature does.

    Attributes:
        plain: The model in the manifold's own coordinates.
    """

    def __init__(self, plain: PlainModel, earlier: _Curvatures | None = None) -> None:
        self.plain, self._earlier = plain, earlier

    def at(self, frame: Frame) -> "ScaledModel":
        return ScaledModel(self.plain.at(frame), self._curvatures)

    @cached_property
    def frame(self) -> Frame:  # type: ignore[override]
        return _ScaledFrame(self.plain.frame, self._scales)

    @property
    def cost(self) -> float:
        return self.plain.cost

    @cached_property
    def gradient(self) -> Array:
        return self.plain.gradient / self._scales

    def apply(self, step: Array) -> Array:
        return self.plain.apply(step / self._scales) / self._scales

    @property
    def wants_all_digits(self) -> bool:
        return self.plain.wants_all_digits

    @property
    def excess(self) -> float:
        return self.plain.excess

    def decrease_to(self, other: LocalModel) -> float:
        return self.plain.decrease_to(cast(ScaledModel, other).plain)

    @cached_property
    def resolution(self) -> float:
        # That of residuals is free of units. Any other comes from the gradient's norm.
        return (
            self.plain.resolution if isinstance(self.plain, ResidualModel) else super().resolution
        )

    @property
    def least_step(self) -> float:
        return super().least_step if self.plain.least_step else 0.0

    def verdict(self, occasion: Occasion, start: Frame) -> Stop | None:
        first = cast(_ScaledFrame, start).unscaled
        stop = self.plain.verdict(occasion, first)
        if stop is None and occasion.is_end and self._is_on_a_plateau(first):
            return _PLATEAU
        return stop

    def loses_an_unknown(self, trial: LocalModel) -> bool:
        if not (self._knows_columns and np.isfinite(trial.cost)):
            return False
        there = cast(ScaledModel, trial)
        before, after = self.plain.frame.position, there.plain.frame.position
        is_far = self._is_flat & (before != 0) & (abs(after - before) > abs(before))
        has_faded = there._curvatures.latest < _FADED * self._curvatures.latest
        return bool(np.any(is_far & has_faded))

    def unseen_step(self) -> Array | None:
        if not self.prefers_direct or (root := self.plain.root()) is None:
            return None
        _, values, vectors = np.linalg.svd(root / self._scales, full_matrices=False)
        seen = vectors[values > _UNSEEN * values[0]]
        if len(seen) >= self.plain.problem.manifold.dim:
            return None
        step = self.plain.generic_step()
        step -= seen @ step @ seen
        return _PROBE * self.frame.point_norm / norm(step) * self.frame.constrain(step)

    def _is_on_a_plateau(self, start: Frame) -> bool:
        """Whether an unknown whose effect has faded lowers the cost if it is moved back."""
        if not self._knows_columns:
            return False
        plain, curvatures = self.plain, self._curvatures
        has_faded = self._is_flat & (curvatures.latest < _FADED * curvatures.largest)
        for entry in np.flatnonzero(has_faded)[:_MOST_PROBED]:
            back = (start.position - plain.frame.position) * np.eye(1, start.size, entry)[0]
            trials = (plain.at(plain.frame.moved((1 - way) * back)) for way in _WAYS_BACK)
            if any(is_clearly_lower(plain, trial) for trial in trials):
                return True
        return False

    @property
    def _knows_columns(self) -> bool:
        """Whether the model is of residuals whose Jacobian is formed, densely or sparsely."""
        is_dense = isinstance(self.plain, ResidualModel) and self.plain.prefers_direct
        return is_dense or self._sparse is not None

    @cached_property
    def _is_flat(self) -> Array:
        """Which coordinates are entries of a `Euclidean` component."""
        kinds = [isinstance(each, Euclidean) for each in components_of(self.plain.problem.manifold)]
        return np.repeat(kinds, [frame.size for frame, _ in self.plain.frame.components])

    @property
    def prefers_direct(self) -> bool:
        return self.plain.prefers_direct

    def direct_solver(self) -> StepSolver:
        if self._sparse:
            return self._sparse.refined_solver(self)
        root = self.plain.root()
        return super().direct_solver() if root is None else RootSolver(root / self._scales)

    def preconditioner(self, damping: float) -> Operator | None:
        """The problem's own preconditioner or a sparse one, rescaled, or a block-diagonal one.

        A block is that of a component's design, if it has one, and otherwise the common curvature.
        """
        scales = self._scales
        if self.plain.has_own_preconditioner and (own := self.plain.preconditioner(damping)):
            return lambda residual: scales * own(scales * residual)
        if self._sparse:
            sparse = self._sparse.sparse_inverse(damping * scales**2)
            return lambda residual: scales * sparse(scales * residual)
        blocks = []
        for _, span in self.plain.frame.components:
            square = scales[span.start] ** 2
            if inverse := self.plain.block_preconditioner(span, damping * square):
                blocks.append((span, square, inverse))
        if not blocks or not self._unit_curvature:
            return None

        def precondition(residual: Array) -> Array:
            image = residual / (self._unit_curvature + damping)
            for span, square, inverse in blocks:
                image[span] = square * inverse(residual[span])
            return image

        return precondition

    @property
    def looks_ahead(self) -> bool:
        return self.plain.looks_ahead

    @property
    def has_chart(self) -> bool:
        return self.plain.has_chart

    def in_chart(self, coordinates: Array) -> tuple[float, Callable[[], Array]]:
        cost, gradient = self.plain.in_chart(coordinates / self._scales)
        return cost, lambda: gradient() / self._scales

    @property
    def _sparse(self) -> ResidualModel | None:
        """The plain model, if it has sparse normal equations."""
        if isinstance(self.plain, ResidualModel) and self.plain.sparse_normal:
            return self.plain
        return None

    @cached_property
    def _scales(self) -> Array:
        """What each coordinate is multiplied by. One with no curvature so far is left as it is."""
        roots, unit = np.sqrt(self._curvatures.values), self._unit_curvature**0.5
        return np.where(roots > 0, roots / unit, 1.0) if unit else np.ones(len(roots))

    @cached_property
    def _unit_curvature(self) -> float:
        """The curvature that every coordinate has once it is scaled."""
        curvatures = self._curvatures.values
        if tensors := tensor_manifolds(self.plain.problem.manifold):
            _, span = self.plain.frame.components[min(tensors)]
            return float(curvatures[span.start])
        return float(curvatures.max())

    @cached_property
    def _curvatures(self) -> _Curvatures:
        plain, earlier = self.plain, self._earlier
        frames, spans = zip(*plain.frame.components)
        norms = np.array([frame.point_norm for frame in frames])
        is_free = plain.prefers_direct or self._sparse  # the diagonal of a matrix that is formed
        if earlier and not is_free and not _has_drifted(earlier.norms, norms):
            return earlier
        values = np.empty(plain.frame.size)
        for manifold, span in zip(components_of(plain.problem.manifold), spans):
            is_flat = isinstance(manifold, Euclidean)
            values[span] = plain.diagonal(span) if is_flat else plain.curvature_in(span)
        values[~np.isfinite(values)] = 0
        if earlier is None:
            return _Curvatures(values, norms, values, values)
        memory = earlier.values / _FORGETTING if self._knows_columns else earlier.values
        largest = np.maximum(values, earlier.largest)
        return _Curvatures(np.maximum(values, memory), norms, values, largest)


class _ScaledFrame(Frame[Point, Vector]):
    """A frame whose coordinates are those of another, times scales. It moves to unscaled frames."""

    def __init__(self, unscaled: Frame, scales: Array) -> None:
        self.unscaled, self._scales = unscaled, scales
        self.point, self.size = unscaled.point, unscaled.size

    @property
    def position(self) -> Array:
        return self._scales * self.unscaled.position

    @property
    def extent(self) -> Array:
        return self._scales * self.unscaled.extent

    def constrain(self, coordinates: Array) -> Array:
        return self.unscaled.constrain(coordinates)  # a curved component has only one scale

    def from_velocities(self, vector: Vector) -> Array:
        return self._scales * self.unscaled.from_velocities(vector)

    def to_velocities(self, coordinates: Array) -> Vector:
        return self.unscaled.to_velocities(coordinates / self._scales)

    def from_partials(self, partials: Vector) -> Array:
        return self.unscaled.from_partials(partials) / self._scales

    def moved(self, coordinates: Array) -> Frame:
        return self.unscaled.moved(coordinates / self._scales)

    def moved_in_chart(self, coordinates: Array) -> Frame:
        return self.unscaled.moved_in_chart(coordinates / self._scales)

    def transported(self, origin: "_ScaledFrame", vectors: Array) -> Array:
        return self.unscaled.transported(origin.unscaled, vectors)


def _has_drifted(before: Array, now: Array) -> bool:
    return bool(np.any(np.maximum(before, now) > _MOST_DRIFT * np.minimum(before, now)))
