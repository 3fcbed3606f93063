"""Which local model suits a problem that the user wrote.

Pymanopt does not say how a cost is written, so the cost is tried out at the start. The cheapest
model that gives the right operator wins, and a cost that no model can serve is refused there.
"""

import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean, Product

from ..._manifolds.frame import Frame, Point, Vector
from ..._manifolds.mended import lacks_hessian
from ..._manifolds.points import arrays_of, tensor_manifolds, tensors_in
from ..._solver.model import LocalModel
from ..._support.arrays import EPSILON
from ..._support.pymanopt_internals import is_derived
from ..._tensors.algebra import generic_array, mode_products
from ..._tensors.autodiff.backends import substituting
from ..._tensors.autodiff.forms import Form
from ..._tensors.train import TensorTrain
from ..._tensors.train_algebra import regauged
from ..._tensors.tucker import TuckerTensor
from ..least_squares import LeastSquaresProblem
from .linearization import AutogradLinearization, ConstantForm
from .own_rank import OwnRankModel
from .plain import GradientModel, PlainModel, cost_at
from .residuals import FirstOrderResidualModel, ResidualModel
from .scaling import ScaledModel
from .tripled import ANY_RANK, TripledModel

# What a user's function raises when it is given arrays that it was not written for.
_FAILURES = (ValueError, IndexError, TypeError, AssertionError, AttributeError, RuntimeError)
_SAME_COST = EPSILON**0.5  # the relative gap up to which two costs differ only by rounding


def own_cost_model(problem: pymanopt.Problem, frame: Frame) -> LocalModel:
    """The local model of a `LeastSquaresProblem`, or of any other `pymanopt.Problem`.

    It is scaled where the unknowns may have different units: on a product, and on `Euclidean`.
    """
    if isinstance(problem, LeastSquaresProblem):
        model: PlainModel = _model_of_residuals(problem, frame)
    else:
        try:
            model = _model_of_cost(problem, frame)
        except NotImplementedError as error:  # Pymanopt's only sign of a missing derivative
            raise ValueError(
                "RiemannianGaussNewton needs a gradient and a Hessian. Decorate the cost with "
                "pymanopt.function.autograd, or give the problem euclidean_gradient and "
                "euclidean_hessian. With a gradient alone, use RiemannianLBFGS."
            ) from error
    if not (np.isfinite(model.cost) and np.isfinite(model.gradient_norm)):
        return model  # the run refuses such a start
    _require_positive_preconditioner(model)
    return ScaledModel(model) if isinstance(problem.manifold, Product | Euclidean) else model


def first_order_model(problem: pymanopt.Problem, frame: Frame) -> LocalModel:
    """Return the local model of any problem, for a method that needs only its gradient."""
    has_residuals = isinstance(problem, LeastSquaresProblem)
    model = (FirstOrderResidualModel if has_residuals else GradientModel)(problem, frame)
    try:
        if np.isfinite(model.cost) and np.isfinite(model.gradient_norm):
            _require_positive_preconditioner(model)
    except NotImplementedError as error:
        raise ValueError(
            "This optimizer needs a gradient. Decorate the cost with pymanopt.function.autograd, "
            "or give the problem euclidean_gradient. With a cost alone, use NelderMead."
        ) from error
    return model


def _model_of_residuals(problem: LeastSquaresProblem, frame: Frame) -> ResidualModel:
    """The model of residuals, after a test that they suit it.

    The start is first moved by zero, as one off its manifold could cost less than any point on it.
    Every retraction rotates a tensor's factors, so the cost must not change under a rotation.
    """
    model = ResidualModel(problem, frame.moved_in_chart(np.zeros(frame.size)))
    rotated_cost = cost_at(model.problem, _rewritten(model.frame.regular_point, stretch=1))
    cost = model.cost
    if np.isfinite(cost) and not _has_the_cost(model, rotated_cost):
        raise ValueError(
            f"The cost is {cost:.6g}, but {rotated_cost:.6g} for the same tensor with its factors "
            "rotated. Use the core and the factors through the tensor that they form, for example "
            "through TuckerTensor(core, *factors) or TensorTrain(*cores), and entries()."
        )
    return model


def _model_of_cost(problem: pymanopt.Problem, frame: Frame) -> PlainModel:
    """The model at the own rank if it is right, and otherwise that at the tripled rank.

    Newton's model, with the exact Hessian, is the last resort, and the only one where there is no
    tensor. It also stands in at a start where the cost is not defined, which the run then refuses.
    """
    newton = PlainModel(problem, frame)
    if not np.isfinite(newton.cost):
        return newton
    if lacks_hessian(problem.manifold) and is_derived(problem.riemannian_hessian):
        raise TypeError(
            "RiemannianGaussNewton needs a Hessian, and Pymanopt has none on the "
            f"{problem.manifold}. Use RiemannianLBFGS, or write a sum of squares as a "
            "LeastSquaresProblem."
        )
    if not (tensor_manifolds(problem.manifold) and _has_euclidean_hessian(problem)):
        if np.isfinite(newton.gradient_norm):
            newton.apply(newton.gradient)  # raises if there is no Riemannian Hessian
        return newton
    if _reads_forms_alone(newton):
        model = _at_own_rank(problem, frame)
        if _has_the_cost(model, cost_at(model.problem, _rewritten(model.frame.regular_point))):
            return model
    if not np.isfinite(newton.gradient_norm):
        return newton
    tripled = TripledModel(problem, frame)
    try:
        _require_any_rank(tripled)
    except ValueError:
        if isinstance(problem.manifold, Product):  # tensors are often coupled by their factors
            return newton
        raise
    return tripled


def _has_euclidean_hessian(problem: pymanopt.Problem) -> bool:
    try:
        return callable(problem.euclidean_hessian)
    except NotImplementedError:
        return False


def _reads_forms_alone(model: PlainModel) -> bool:
    """Whether the cost has forms, and no derivative in its tensors once those are constants.

    The Hessian is tried too, as a term outside the forms may be at its minimum here.
    """
    forms = []

    def held_constant(form: Form) -> Form:
        forms.append(form)
        return ConstantForm(form)

    problem, point = model.problem, model.frame.regular_point

    def moves_a_tensor(vector: Vector) -> bool:
        return any(map(np.any, arrays_of(tensors_in(problem.manifold, vector))))

    with substituting(held_constant):
        if moves_a_tensor(problem.riemannian_gradient(point)) or not forms:
            return False
        rates = model.frame.rates(model.generic_step())
        return not moves_a_tensor(problem.euclidean_hessian(point, rates))


def _at_own_rank(problem: pymanopt.Problem, frame: Frame) -> OwnRankModel:
    """The model that keeps autograd's graph, unless the cost fails on autograd's arrays."""
    model = OwnRankModel(problem, frame, AutogradLinearization)
    try:
        _ = model.gradient
    except _FAILURES:
        return OwnRankModel(problem, frame)
    return model


def _require_any_rank(model: TripledModel) -> None:
    """Refuse a cost that fails, or changes, when its tensors are written at a higher rank."""
    point, direction = model.frame.straightened(model.generic_step())
    ranks = ", ".join(str(tensor.rank) for tensor in tensors_in(model.problem.manifold, point))
    try:
        cost = cost_at(model.problem, _rewritten(point))
        model.problem.euclidean_hessian(point, direction)
    except _FAILURES as error:
        raise ValueError(f"The cost fails at rank {ranks}: {error}. {ANY_RANK}") from error
    if not _has_the_cost(model, cost):
        raise ValueError(
            f"The cost is {model.cost:.6g}, but {cost:.6g} for the same tensor at rank {ranks}. "
            + ANY_RANK
        )


def _require_positive_preconditioner(model: PlainModel) -> None:
    """Refuse a user's preconditioner with which conjugate gradients could not take a step."""
    if not model.has_own_preconditioner or not model.gradient_norm:
        return
    precondition = model.preconditioner(0.0)
    assert precondition is not None
    direction = model.gradient / model.gradient_norm
    product = float(direction @ precondition(direction))
    if not 0 < product < np.inf:
        raise ValueError(
            "The problem's preconditioner must be positive definite, but for the direction v of "
            f"the gradient, <v, preconditioner(point, v)> is {product:.3g}."
        )


def _rewritten(point: Point, stretch: float = 2) -> Point:
    """The same point, with each factor rotated and stretched, and that undone in its core."""
    if isinstance(point, list):
        return [_rewritten(part, stretch) for part in point]
    if isinstance(point, TensorTrain):
        return TensorTrain(*regauged(point, stretch))
    if not isinstance(point, TuckerTensor):
        return point
    matrices = (generic_array((size, size), point.core.dtype) for size in point.rank)
    rotations = [np.linalg.qr(matrix)[0] for matrix in matrices]
    core = mode_products(point.core, [rotation.conj().T / stretch for rotation in rotations])
    factors = (stretch * u @ rotation for u, rotation in zip(point.factors, rotations))
    return TuckerTensor(core, *factors)


def _has_the_cost(model: PlainModel, cost: float) -> bool:
    """Whether a cost is the model's, but for rounding.

    Near zero, a cost is rounded like its terms, which are of the size of its quadratic part.
    """
    gap = abs(cost - model.cost)
    if gap <= _SAME_COST * abs(model.cost):
        return True
    size = model.frame.point_norm
    return gap <= _SAME_COST * size * (model.typical_curvature * size)
