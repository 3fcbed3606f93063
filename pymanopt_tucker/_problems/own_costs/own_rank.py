"""The Gauss-Newton operator of a cost that reads its tensors through their forms alone.

With its forms intercepted (see `linearization.py`), such a cost's Hessian in the core and the
factors is the operator H, at the manifold's own rank.

Most costs have more structure: they hold a sum of one loss per measurement of a design. That sum
adds JᵀWJ to H, with the design's Jacobian J and a diagonal W, for which the design has a fused
kernel and a preconditioner. Two products with the cost's Hessian find W, and test that it is
diagonal. Only what is left of H, if anything, then goes through the user's code.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._designs.jacobian import BlockDiagonal, Jacobian, Operator
from ..._designs.measurement_operator import MeasurementOperator
from ..._manifolds.tucker_frame import TuckerFrame
from ..._support.arrays import Array, norm
from ..._tensors.algebra import generic_array
from ..measured import least_curvature
from .linearization import InterceptedForm, Linearization, Signals
from .plain import PlainModel, call_with_lists

# A coupling between measurements that is below this share of W is taken for rounding.
_ROUNDING = 1e-10
# Repeated to any length, which is cheaper than drawing that many. Its period is a prime.
_GENERIC_SIGNAL = generic_array((4093,))

Self = TypeVar("Self", bound="OwnRankModel")


class _Term(NamedTuple):
    """The share JᵀWJ that one design has in H.

    Attributes:
        form: The design's measurements, as the cost evaluates them.
        operator: The design's linear map.
        component: The position in the product of the tensor that it measures.
        jacobian: J.
        weights: The diagonal of W: the cost's curvature in each measurement.
        normal: The operator JᵀWJ.
    """

    form: InterceptedForm
    operator: MeasurementOperator
    component: int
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
        self, problem: Any, frame: Any, linearize: type[Linearization] = Linearization
    ) -> None:
        super().__init__(problem, frame)
        self._linearize = linearize

    def at(self: Self, frame: Any) -> Self:
        return type(self)(self.problem, frame, self._linearize)

    @cached_property
    def linearization(self) -> Any:
        return self._linearize(self.problem, self.points)

    @cached_property
    def partials(self) -> Sequence[Any]:
        return self.linearization.partials

    @cached_property
    def gradient(self) -> Array:
        convert = self.problem.manifold.euclidean_to_riemannian_gradient
        return self.coordinates(self.call(convert, self.partials), "gradient")

    def apply(self, step: Array) -> Array:
        terms, is_separable, has_rest = self._structure
        if not is_separable:
            return self._through_graph(step, {})
        image = np.zeros_like(step)
        for term in terms:
            span = self.product.spans[term.component]
            image[span] += term.normal(step[span])
        image = self.product.constrain(image)
        if has_rest:
            silence = {term.form: np.zeros(len(term.weights)) for term in terms}
            image = image + self._through_graph(step, silence)
        return image

    def _through_graph(self, step: Array, signals: Signals) -> Array:
        """H step by the user's code, without the terms of the forms that send signals."""
        return self.from_changes(self.linearization.product(self.velocities(step), signals), step)

    @cached_property
    def is_gram(self) -> bool:
        """Whether H is just a sum of JᵀWJ on one tensor, with no negative weight."""
        if not isinstance(self.frame, TuckerFrame) or self._structure.has_rest:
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

    def block_preconditioner(self, component: int, damping: float) -> Operator | None:
        """That of the component's largest design, shifted by the mean curvature of all else."""
        terms = [term for term in self._structure.terms if term.component == component]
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
        span = self.product.spans[term.component]
        step = self.generic_step(span)
        return max(0.0, step @ self.apply(step) - step[span] @ term.normal(step[span]))

    @cached_property
    def typical_curvature(self) -> float:
        terms = self._structure.terms if self.is_gram else []
        mean = sum(term.operator.gain * float(term.weights.mean()) for term in terms)
        return max(mean, least_curvature(self)) if mean else super().typical_curvature

    @property
    def seen_share(self) -> float:
        terms = self._structure.terms
        is_completion = self.is_gram and len(terms) == 1 and terms[0].operator.indices is not None
        if not is_completion or not self.point_norm:
            return super().seen_share
        return norm(terms[0].jacobian.values()) / terms[0].operator.gain ** 0.5 / self.point_norm

    @property
    def has_chart(self) -> bool:
        return True

    def in_chart(self, coordinates: Array) -> tuple[float, Callable[[], Array]]:
        """A tensor moves along its velocities, and any other component by its retraction.

        The derivative of a retraction is not known, so the gradient at its end is projected
        back instead. The error of that vanishes with the gradient.
        """
        ends = [
            TuckerFrame(frame.chart(part)) if isinstance(frame, TuckerFrame) else frame.moved(part)
            for frame, part in self.product.paired(coordinates)
        ]
        points = [end.point for end in ends]

        def gradient() -> Array:
            partials = call_with_lists(self.problem, self.problem.euclidean_gradient, points)
            parts = [
                (frame if isinstance(frame, TuckerFrame) else end).from_partials(partial)
                for frame, end, partial in zip(self.product.frames, ends, partials)
            ]
            return self.product.constrain(np.concatenate(parts))

        return self.cost_at(points), gradient

    def threads(self) -> AbstractContextManager[None]:
        """The settings that suit the cost's largest design."""
        forms = [intercepted.form for intercepted in self.linearization.forms]
        operators = [form.operator for form in forms if form.operator]
        if not operators:
            return super().threads()
        return max(operators, key=lambda operator: operator.count).threads()

    @cached_property
    def _structure(self) -> _Structure:
        """Find the designs' terms in H, by two products with the cost's Hessian.

        This is done at every point, as the weights change with it, and the structure may too.
        """
        measured = {form: self._measured_component(form) for form in self.linearization.forms}
        components = {form: k for form, k in measured.items() if k is not None}
        if not components:
            return _Structure([])

        # The response to a signal of ones is the row sums of the Hessian in the measurements,
        # and so W if that is diagonal. The signal must not reach any other part of the cost.
        ones = {form: np.ones(form.shape(form.parts)) for form in components}
        leak = self._through_graph(np.zeros(self.product.size), ones)
        terms = [self._term(form, component) for form, component in components.items()]

        # A generic signal then tests W, while a generic step shows whether there is a rest.
        step = self.generic_step()
        signals = {term.form: np.resize(_GENERIC_SIGNAL, len(term.weights)) for term in terms}
        rest = self._through_graph(step, signals)
        velocities = self.velocities(step)
        if leak.any() or not all(_is_exact(term, signals, velocities) for term in terms):
            return _Structure(terms)
        return _Structure(terms, is_separable=True, has_rest=bool(rest.any()))

    def _measured_component(self, form: InterceptedForm) -> int | None:
        """The position of the tensor that a form measures, if it is a design's and there is one."""
        if form.form.operator:
            for component, point in enumerate(self.points):
                if isinstance(point, tuple) and _equal(form.parts, point):
                    return component
        return None

    def _term(self, form: InterceptedForm, component: int) -> _Term:
        """The term of a form that has just sent a signal of ones."""
        operator, weights = form.form.operator, form.response
        if weights.min() == weights.max():  # as in least squares; a kernel then need not sort them
            weights = np.broadcast_to(weights[0], weights.shape)
        jacobian = operator.linearize(self.product.frames[component])
        return _Term(form, operator, component, jacobian, weights, jacobian.normal(weights))


def _is_exact(term: _Term, signals: Signals, velocities: Sequence[Any]) -> bool:
    """Whether a form moved just as its tensor did, and got back W times its signal."""
    if not _equal(term.form.velocities, velocities[term.component]):
        return False
    expected = term.weights * signals[term.form]
    return abs(term.form.response - expected).max() <= _ROUNDING * abs(expected).max()


def _equal(first: Sequence[Array], second: Sequence[Array]) -> bool:
    return len(first) == len(second) and all(map(np.array_equal, first, second))
