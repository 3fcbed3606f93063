"""Which local model suits a cost that the user wrote."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._manifold.frame import Frame
from ..._manifold.product import ProductFrame
from ..._solver.model import LocalModel
from ..._support.arrays import EPSILON
from ..._tensors.algebra import generic_array, mode_products
from ..._tensors.autodiff.backends import substituting
from ..._tensors.autodiff.forms import Form
from ..._tensors.tucker import TuckerTensor
from .balanced import BalancedModel
from .own_rank import AutogradModel, OwnRankModel
from .plain import PlainModel
from .taps import Frozen
from .tripled import ANY_RANK, TripledModel

_FAILURES = (ValueError, IndexError, TypeError, AssertionError, AttributeError, RuntimeError)


def own_cost_model(problem: Any, frame: Any) -> LocalModel:
    """The cheapest model that is right for the problem. One that has none is refused."""
    # Only a call tells: Pymanopt hands out Riemannian derivatives that it cannot evaluate.
    try:
        model = _model_for(PlainModel(problem, frame))
    except NotImplementedError as error:
        raise ValueError(
            "RiemannianGaussNewton needs a gradient and a Hessian. Decorate the cost with "
            "pymanopt.function.autograd, or give the problem euclidean_gradient and "
            "euclidean_hessian. With a gradient alone, use ConjugateGradient."
        ) from error
    is_defined = np.isfinite(model.cost) and np.isfinite(model.gradient_norm)
    return BalancedModel(model) if isinstance(frame, ProductFrame) and is_defined else model


def _model_for(exact: PlainModel) -> PlainModel:
    if not np.isfinite(exact.cost):
        return exact
    if not _has_euclidean_hessian(exact.problem):
        if np.isfinite(exact.gradient_norm):
            exact.apply(exact.gradient)
        return exact
    if _sees_forms_alone(exact):
        model = _at_own_rank(exact)
        if _has_the_cost(model, exact.cost_at(_rewritten(exact.points))):
            return model
    if not np.isfinite(exact.gradient_norm):
        return exact
    tripled = TripledModel(exact.problem, exact.frame)
    try:
        _require_any_rank(tripled)
    except ValueError:
        if isinstance(exact.frame, ProductFrame):  # tensors are often coupled by their factors
            return exact
        raise
    return tripled


def _has_euclidean_hessian(problem: Any) -> bool:
    try:
        return callable(problem.euclidean_hessian)
    except NotImplementedError:
        return False


def _sees_forms_alone(exact: PlainModel) -> bool:
    """Whether the cost has forms, and no derivative in its tensors once those are frozen."""
    probe, forms = OwnRankModel(exact.problem, exact.frame), []

    def freeze(form: Form) -> Form:
        forms.append(form)
        return Frozen(form)

    def vanishes(derivative: Any, *arguments: Sequence[Any]) -> bool:
        pairs = zip(exact.product.frames, exact.call(derivative, exact.points, *arguments))
        tensors = (parts for frame, parts in pairs if isinstance(frame, Frame))
        return bool(forms) and not any(np.any(part) for parts in tensors for part in parts)

    with substituting(freeze):
        velocities = probe.velocities(probe.generic_step())
        return vanishes(exact.problem.riemannian_gradient) and vanishes(
            exact.problem.euclidean_hessian, velocities
        )


def _at_own_rank(exact: PlainModel) -> OwnRankModel:
    """Pymanopt does not tell a cost's backend, but only autograd can follow autograd's arrays."""
    model = AutogradModel(exact.problem, exact.frame)
    try:
        _ = model.gradient
    except _FAILURES:
        return OwnRankModel(exact.problem, exact.frame)
    return model


def _require_any_rank(model: TripledModel) -> None:
    points, directions = model.at_triple_rank(model.generic_step())
    ranks = ", ".join(str(x.rank) for x in points if isinstance(x, TuckerTensor))
    try:
        cost = model.cost_at(_rewritten(points))
        model.call(model.problem.euclidean_hessian, points, directions)
    except _FAILURES as error:
        raise ValueError(f"The cost fails at rank {ranks}: {error}. {ANY_RANK}") from error
    if not _has_the_cost(model, cost):
        raise ValueError(
            f"The cost is {model.cost:.6g}, but {cost:.6g} for the same tensor at rank {ranks}. "
            + ANY_RANK
        )


def _rewritten(points: Sequence[Any]) -> list[Any]:
    """The same tensors, with each factor rotated and stretched, and that undone in the core."""

    def rewritten(tensor: TuckerTensor) -> TuckerTensor:
        mixers = [2 * np.linalg.qr(generic_array((size, size)))[0] for size in tensor.rank]
        return TuckerTensor(
            mode_products(tensor.core, [mixer.T / 4 for mixer in mixers]),
            *(factor @ mixer for factor, mixer in zip(tensor.factors, mixers)),
        )

    return [rewritten(x) if isinstance(x, TuckerTensor) else x for x in points]


def _has_the_cost(model: PlainModel, cost: float) -> bool:
    gap, tolerance = abs(cost - model.cost), EPSILON**0.5
    if gap <= tolerance * abs(model.cost):
        return True
    return gap <= tolerance * model.point_norm * (model.typical_curvature * model.point_norm)
