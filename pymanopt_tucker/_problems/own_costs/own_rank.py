"""The Gauss-Newton operator of a cost that sees its tensors through their forms alone."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._designs.jacobian import BlockDiagonal, Jacobian, Operator
from ..._designs.measurement import MeasurementForm
from ..._designs.measurement_operator import MeasurementOperator
from ..._manifold.frame import Frame
from ..._support.arrays import Array, norm
from ..._support.cache import cached_property
from ..._tensors.algebra import generic_array
from .plain import FlatModel
from .taps import Tap
from .traces import AutogradTrace, Trace

_ROUNDING = 1e-10  # relative; a coupling below it is left out of the operator
_SIGNAL = generic_array((4093,))  # repeated as needed, with a prime period


class _Term(NamedTuple):
    """A design on one component, with the cost's curvature in each of its measurements."""

    tap: Tap
    operator: MeasurementOperator
    component: int
    jacobian: Jacobian
    weights: Array
    normal: Operator


class _Structure(NamedTuple):
    """What two probes of the cost's Hessian show.

    Attributes:
        terms: Each design that measures a component itself.
        separable: Whether each of their measurements enters the cost on its own.
        has_rest: Whether H is more than the sum of their JᵀWJ.
    """

    terms: list[_Term]
    separable: bool = False
    has_rest: bool = True


class OwnRankModel(FlatModel):
    """With a `Tap` on each form, the problem's own Hessian is Jᵀ ∇²f J, at the manifold's rank.

    Most of a cost is a sum of losses, one per measurement, whose part of H is JᵀWJ with a
    diagonal W. That part is found by probing, and left to the design's fused kernel and its
    preconditioner, as in a `MeasuredModel`.
    """

    _tracer: type[Trace] = Trace

    @property
    def has_chart(self) -> bool:  # type: ignore[override]
        return isinstance(self.frame, Frame)

    def in_chart(self, coordinates: Array) -> tuple[float, Callable[[], Array]]:
        frame, tensor = self.frame, self.frame.chart(coordinates)
        partials = partial(self.problem.euclidean_gradient, tensor)
        return self.cost_at([tensor]), lambda: frame.constrain(frame.from_partials(partials()))

    @cached_property
    def _trace(self) -> Trace:
        return self._tracer(self)

    @cached_property
    def partials(self) -> Sequence[Any]:
        return self._trace.partials

    @cached_property
    def gradient(self) -> Array:
        convert = self.problem.manifold.euclidean_to_riemannian_gradient
        return self.coordinates(self.call(convert, self.points, self.partials), "gradient")

    def apply(self, step: Array) -> Array:
        terms, separable, has_rest = self._structure
        if not separable:
            return self._traced(step, {})
        image = np.zeros_like(step)
        for term in terms:
            span = self.product.spans[term.component]
            image[span] += term.normal(step[span])
        image = self.product.constrain(image)
        return image + self._traced(step, self._silence) if has_rest else image

    @property
    def prefers_direct(self) -> bool:
        return self._is_gram and all(term.jacobian.prefers_direct for term in self._structure.terms)

    def matrix(self) -> Array:
        if not self._is_gram:
            return super().matrix()
        gram = sum(term.jacobian.gram(term.weights) for term in self._structure.terms)
        return self.frame.constrain(self.frame.constrain(np.asarray(gram)).T)

    def block_preconditioner(self, component: int, damping: float) -> Operator | None:
        """That of the largest design, shifted by the mean curvature of all else."""
        terms = [term for term in self._structure.terms if term.component == component]
        if not terms:
            return None
        term = max(terms, key=lambda term: len(term.weights))
        shift = damping + self._curvature_beside(term)
        inverse = term.jacobian.preconditioner(
            np.maximum(term.weights, 0), BlockDiagonal(term.jacobian.frame, shift)
        )
        return inverse and (lambda residual: term.jacobian.frame.constrain(inverse(residual)))

    @cached_property
    def typical_curvature(self) -> float:
        terms = self._structure.terms if self._is_gram else []
        mean = sum(term.operator.gain * float(term.weights.mean()) for term in terms)
        if not mean:
            return super().typical_curvature
        return max(mean, 1e-3 * self.gradient_norm / (self.point_norm or np.inf))

    @property
    def seen_share(self) -> float:
        terms = self._structure.terms
        if len(terms) != 1 or not self._is_gram or terms[0].operator.indices is None:
            return super().seen_share
        size = self.point_norm * terms[0].operator.gain ** 0.5
        return norm(terms[0].jacobian.values()) / size if size else super().seen_share

    def threads(self) -> AbstractContextManager[None]:
        designs = [
            tap.form.operator for tap in self._trace.taps if isinstance(tap.form, MeasurementForm)
        ]
        largest = max(designs, key=lambda operator: operator.count, default=None)
        return super().threads() if largest is None else largest.threads()

    def _curvature_beside(self, term: _Term) -> float:
        if len(self._structure.terms) == 1 and not self._structure.has_rest:
            return 0.0
        step = self.generic_step(span := self.product.spans[term.component])
        return max(0.0, step @ self.apply(step) - step[span] @ term.normal(step[span]))

    @cached_property
    def _is_gram(self) -> bool:
        terms, _, has_rest = self._structure
        is_all = isinstance(self.frame, Frame) and not has_rest
        return is_all and all(term.weights.min() >= 0 for term in terms)

    @cached_property
    def _silence(self) -> dict[Tap, Array]:
        return {term.tap: np.zeros(len(term.weights)) for term in self._structure.terms}

    @cached_property
    def _structure(self) -> _Structure:
        components = {tap: k for tap in self._trace.taps if (k := self._measured(tap)) is not None}
        if not components:
            return _Structure([])
        # The row sums of the Hessian in the measurements are its diagonal, if that is all it has.
        ones = {tap: np.ones(tap.shape(tap.parts)) for tap in components}
        coupling = self._traced(np.zeros(self.product.size), ones)
        terms = [self._term(tap, k) for tap, k in components.items()]
        # A generic signal tells if it is, and a generic step what is left.
        step = self.generic_step()
        signals = {term.tap: np.resize(_SIGNAL, len(term.weights)) for term in terms}
        rest, velocities = self._traced(step, signals), self.velocities(step)
        separable = not coupling.any() and all(
            _equal(term.tap.velocities, velocities[term.component])
            and _is_near(_response(term.tap), term.weights * signals[term.tap])
            for term in terms
        )
        return _Structure(terms, separable, has_rest=not separable or bool(rest.any()))

    def _measured(self, tap: Tap) -> int | None:
        """The component whose point the tap's design was given, if it has a design."""
        if not isinstance(tap.form, MeasurementForm):
            return None
        matches = (isinstance(x, tuple) and _equal(tap.parts, x) for x in self.points)
        return next((k for k, is_match in enumerate(matches) if is_match), None)

    def _term(self, tap: Tap, component: int) -> _Term:
        assert isinstance(tap.form, MeasurementForm)
        operator, weights = tap.form.operator, _response(tap)
        if weights.min() == weights.max():  # as in least squares; a kernel then need not sort them
            weights = np.broadcast_to(weights[0], weights.shape)
        jacobian = operator.linearize(self.product.frames[component])
        return _Term(tap, operator, component, jacobian, weights, jacobian.normal(weights))

    def _traced(self, step: Array, signals: Mapping[Tap, Array]) -> Array:
        """H step by the cost's own graph, in which the taps with signals are open."""
        for tap in self._trace.taps:
            tap.signal, tap.response = signals.get(tap), None
        return self.from_changes(self._trace.hessian(self.velocities(step)), step)


class AutogradModel(OwnRankModel):
    """The same for a cost in autograd, whose graph is kept."""

    _tracer = AutogradTrace


def _response(tap: Tap) -> Array:
    return np.zeros(tap.shape(tap.parts)) if tap.response is None else tap.response


def _equal(first: Sequence[Array], second: Sequence[Array]) -> bool:
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def _is_near(actual: Array, expected: Array) -> bool:
    return abs(actual - expected).max() <= _ROUNDING * abs(expected).max()
