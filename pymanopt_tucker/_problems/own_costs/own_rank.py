"""The Gauss-Newton operator of a cost that reads its tensors through their forms alone.

With its forms intercepted (see `linearization.py`), such a cost's Hessian in the core and the
factors is the operator H, at the manifold's own rank.

Most costs have more structure: they hold a sum of one loss per measurement of a design. That sum
adds JᵀWJ to H, with the design's Jacobian J and a diagonal W, for which the design has a fused
kernel and a preconditioner. Two products with the cost's Hessian find W, and test that it is
diagonal. Only what is left of H, if anything, then goes through the user's code. A complex
measurement has one weight too, so its real and imaginary parts must have the same curvature.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import pymanopt

from ..._designs.jacobian import BlockDiagonal, Jacobian, Operator
from ..._designs.measurement import MeasurementForm
from ..._designs.measurement_operator import MeasurementOperator
from ..._manifolds.frame import Frame, Vector
from ..._manifolds.points import arrays_of
from ..._solver.stopping import Occasion, Stop
from ..._support.arrays import Array, are_equal, norm
from ..._support.fields import in_field
from ..._tensors.algebra import generic_array
from ..measured import least_curvature
from ..verdicts import spike
from .linearization import InterceptedForm, Linearization, Signals
from .plain import PlainModel, cost_at

# A coupling between measurements that is below this share of W is taken for rounding.
_ROUNDING = 1e-10
# Repeated to any length, which is cheaper than drawing that many. Its period is a prime.
_GENERIC_SIGNAL = generic_array((4093,), complex)

Self = TypeVar("Self", bound="OwnRankModel")


class _Term(NamedTuple):
    """The share JᵀWJ that one design has in H.

    Attributes:
        form: The design's measurements, as the cost evaluates them.
        operator: The design's linear map.
        span: The coordinates of the tensor that it measures.
        jacobian: J.
        weights: The diagonal of W: the cost's curvature in each measurement.
        normal: The operator JᵀWJ.
    """

    form: InterceptedForm
    operator: MeasurementOperator
    span: slice
    jacobian: Jacobian
    weights: Array
    normal: Operator


class _Structure(NamedTuple):
    """How H splits into the terms of designs and a rest.

    Attributes:
        terms: One for each design that measures a tensor of the point itself.
        is_separable: Whether each measurement enters the cost on its own, so the terms are exact.
            If not, they still serve as preconditioners.
        has_rest: Whether H is more than the sum of the terms.
    """

    terms: list[_Term]
    is_separable: bool = False
    has_rest: bool = True


class OwnRankModel(PlainModel):
    """Applies H with the designs' kernels where it can, and with the cost's own graph elsewhere.

    Args:
        problem: The user's problem.
        frame: The point.
        linearize: The kind of linearization that suits the problem.
    """

    def __init__(
        self,
        problem: pymanopt.Problem,
        frame: Frame,
        linearize: type[Linearization] = Linearization,
    ) -> None:
        super().__init__(problem, frame)
        self._linearize = linearize

    def at(self: Self, frame: Frame) -> Self:
        return type(self)(self.problem, frame, self._linearize)

    @cached_property
    def linearization(self) -> Linearization:
        return self._linearize(self.problem, self.frame.regular_point)

    @cached_property
    def partials(self) -> Vector:
        return self.linearization.partials

    @cached_property
    def gradient(self) -> Array:
        return self.frame.from_partials(self.frame.checked(self.partials, "Euclidean gradient"))

    def apply(self, step: Array) -> Array:
        terms, is_separable, has_rest = self._structure
        if not is_separable:
            return self._through_graph(step, {})
        image = np.zeros_like(step)
        for term in terms:
            image[term.span] += term.normal(step[term.span])
        image = self.frame.constrain(image)
        if has_rest:
            silence = {term.form: _signal(term.form, np.zeros(1)) for term in terms}
            image = image + self._through_graph(step, silence)
        return image

    def _through_graph(self, step: Array, signals: Signals) -> Array:
        """H step by the user's code, without the terms of the forms that send signals."""
        return self.from_changes(self.linearization.product(self.frame.rates(step), signals), step)

    @cached_property
    def is_gram(self) -> bool:
        """Whether H is just a sum of JᵀWJ on one tensor, with no negative weight."""
        if len(self.frame.components) > 1 or self._structure.has_rest:
            return False
        return all(term.weights.min() >= 0 for term in self._structure.terms)

    @property
    def prefers_direct(self) -> bool:
        if self.has_own_preconditioner or not self.is_gram:
            return False
        return all(term.jacobian.prefers_direct for term in self._structure.terms)

    def matrix(self) -> Array:
        if not self.is_gram:
            return super().matrix()
        gram = np.asarray(sum(term.jacobian.gram(term.weights) for term in self._structure.terms))
        return self.frame.constrain(self.frame.constrain(gram).T)

    def block_preconditioner(self, span: slice, damping: float) -> Operator | None:
        """That of the component's largest design, shifted by the mean curvature of all else."""
        terms = [term for term in self._structure.terms if term.span == span]
        if not terms:
            return None
        largest = max(terms, key=lambda term: len(term.weights))
        frame = largest.jacobian.frame
        shift = BlockDiagonal(frame, damping + self._curvature_beside(largest))
        inverse = largest.jacobian.preconditioner(np.maximum(largest.weights, 0), shift)
        if inverse is None:
            return None
        return lambda residual: frame.constrain(inverse(residual))

    def _curvature_beside(self, term: _Term) -> float:
        """What the rest of the cost adds to a term's curvature, along a generic step."""
        if len(self._structure.terms) == 1 and not self._structure.has_rest:
            return 0.0
        span = term.span
        step = self.generic_step(span)
        return max(0.0, step @ self.apply(step) - step[span] @ term.normal(step[span]))

    @cached_property
    def typical_curvature(self) -> float:
        terms = self._structure.terms if self.is_gram else []
        mean = sum(term.operator.gain * float(term.weights.mean()) for term in terms)
        return max(mean, least_curvature(self)) if mean else super().typical_curvature

    def verdict(self, occasion: Occasion, start: Frame) -> Stop | None:
        return super().verdict(occasion, start) or self.spike(occasion, start)

    def spike(self, occasion: Occasion, start: Frame) -> Stop | None:
        """Return the verdict on a slow run of plain completion, if its iterate grows a spike."""
        if occasion is not Occasion.SLOW_STEP:
            return None
        return spike(self._seen_share(), lambda: self.at(start)._seen_share())

    def _seen_share(self) -> float:
        """Return the root mean square of the observed entries over that of all, or else NaN."""
        terms = self._structure.terms
        if not (self.is_gram and len(terms) == 1 and terms[0].operator.indices is not None):
            return np.nan
        seen = norm(terms[0].jacobian.values()) / terms[0].operator.gain ** 0.5
        return seen / (self.frame.point_norm or np.nan)

    @property
    def has_chart(self) -> bool:
        return True

    def in_chart(self, coordinates: Array) -> tuple[float, Callable[[], Array]]:
        point, from_partials = self.frame.chart(coordinates)
        return cost_at(self.problem, point), lambda: from_partials(
            self.problem.euclidean_gradient(point)
        )

    def threads(self) -> AbstractContextManager[None]:
        """The settings that suit the cost's largest design."""
        forms = [intercepted.form for intercepted in self.linearization.forms]
        operators = [form.operator for form in forms if isinstance(form, MeasurementForm)]
        if not operators:
            return nullcontext()
        return max(operators, key=lambda operator: operator.count).threads()

    @cached_property
    def _structure(self) -> _Structure:
        """Find the designs' terms in H, by two products with the cost's Hessian.

        This is done at every point, as the weights change with it, and the structure may too.
        """
        measured = {form: self._measured_component(form) for form in self.linearization.forms}
        components = {form: each for form, each in measured.items() if each is not None}
        if not components:
            return _Structure([])

        # The response to a signal of ones is the row sums of the Hessian in the measurements,
        # and so W if that is diagonal. The signal must not reach any other part of the cost.
        ones = {form: _signal(form, np.ones(1)) for form in components}
        leak = self._through_graph(np.zeros(self.frame.size), ones)
        terms = [_term(form, *component) for form, component in components.items()]

        # A generic signal then tests W, while a generic step shows whether there is a rest.
        step = self.generic_step()
        signals = {term.form: _signal(term.form, _GENERIC_SIGNAL) for term in terms}
        rest = self._through_graph(step, signals)
        if leak.any() or not all(_is_exact(term, signals, step) for term in terms):
            return _Structure(terms)
        return _Structure(terms, is_separable=True, has_rest=bool(rest.any()))

    def _measured_component(self, form: InterceptedForm) -> tuple[Frame, slice] | None:
        """The component whose tensor a form measures, if it is a design's and there is one."""
        if isinstance(form.form, MeasurementForm):
            for frame, span in self.frame.components:
                if are_equal(form.parts, arrays_of(frame.regular_point)):
                    return frame, span
        return None


def _signal(form: InterceptedForm, pattern: Array) -> Array:
    """A signal of the shape and the field of a form's values, in which a pattern is repeated."""
    (count,) = form.shape(form.parts)
    pattern = in_field(pattern, form.field(form.parts))
    return np.tile(pattern, -(-count // len(pattern)))[:count]


def _term(form: InterceptedForm, frame: Frame, span: slice) -> _Term:
    """The term of a form that has just sent a signal of ones."""
    assert isinstance(form.form, MeasurementForm)
    operator, weights = form.form.operator, form.response.real
    if weights.min() == weights.max():  # as in least squares; a kernel then need not sort them
        weights = np.broadcast_to(weights[0], weights.shape)
    jacobian = form.form.linearize(frame)  # its point is the measured tensor
    return _Term(form, operator, span, jacobian, weights, jacobian.normal(weights))


def _is_exact(term: _Term, signals: Signals, step: Array) -> bool:
    """Whether a form moved just as its tensor did, and got back W times its signal."""
    rates = term.jacobian.frame.rates(step[term.span])
    if not are_equal(term.form.velocities, arrays_of(rates)):
        return False
    expected = term.weights * signals[term.form]
    return abs(term.form.response - expected).max() <= _ROUNDING * abs(expected).max()
