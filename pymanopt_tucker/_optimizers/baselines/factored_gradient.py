"""Gradient descent on the core and the factors (Han, Willett and Zhang, Ann. Statist. 2022).

All parts of X = S ×₁ U₁ … ×_d U_d step at once along their partial derivatives. The factors are
not kept orthonormal. A penalty keeps each U_kᵀU_k near a multiple of the identity instead, chosen
so that a step in any one part moves the tensor about as far as a step in any other.
"""

from functools import partial

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._solver.model import LocalModel, Step, Steps
from ..._solver.stopping import Stop
from ..._support.arrays import Array, norm
from ..._tensors.algebra import flatten, mode_products, unflatten, unfold
from ..._tensors.hosvd import orthonormalized
from ..._tensors.tucker import TuckerTensor
from .gradient_method import GradientMethod, tucker_frame

_PENALTY = 0.25  # of the loss's curvature: stiffer would shorten the steps
_LEAST_SCALE = 0.1  # of the first move, which tells the scale where the start is near zero
_MOST_DRIFT = 2.0  # of the tensor's scale, before the parts are balanced anew


class FactoredGradientDescent(GradientMethod):
    """Descends on the core and the factors at once, with a penalty that keeps them balanced.

    With λ the largest singular value of the start's unfoldings and b = λ^(1/(d+1)), the penalty is
    a multiple of Σ ‖U_kᵀU_k − b²I‖². It is zero at a minimum, and is left out of the reported
    cost. Convergence is linear, and slows as the core's condition number grows.

    It runs on an `EstimationProblem`, and on any other problem on `FixedRankTucker` whose cost
    depends on the tensor alone. It never forms the full tensor unless the design does.

    Args:
        step_size: `"adaptive"` for safeguarded Barzilai-Borwein steps, under which the cost may
            rise for a few iterations and λ follows the iterates, or a fixed number. The parts
            move by `step_size / ((d+1)·b^(2d))` times their gradient, so that a number which is
            stable for `ProjectedGradientDescent` is about as stable here. For n Gaussian
            measurements the paper tries 0.1/n, 0.5/n and 1/n.
        callback: As for `RiemannianGaussNewton`.
        **pymanopt_options: As for `RiemannianGaussNewton`.
    """

    def _steps(self, model: LocalModel) -> Steps:
        """Descend under one balance of the parts, and begin anew if the tensor outgrows it.

        With a fixed step size the first balance stays, as in the paper.
        """
        while True:
            # All d + 1 parts can move the tensor the same way, so each has a share of a fixed step.
            rule = self._step_rule(model, share=1 / len(model.frame.point))
            balance = _Balance(model)
            parts = balance.first_parts
            gradient = balance.gradient(parts, model)
            while True:
                point = model.frame.point
                found = rule.search(
                    model, norm(gradient), partial(balance.trial, model, parts, gradient)
                )
                if isinstance(found, Stop):
                    return found
                model, move = found.model, -found.size * gradient
                yield Step(model, model.frame.point.distance(point), found.cost_evaluations)
                if self._step_size == "adaptive" and not balance.suits(model):
                    break
                parts, previous = parts + move, gradient
                gradient = balance.gradient(parts, model)
                rule.learn(move, gradient - previous)


class _Balance:
    """The penalized cost as a function of the *parts* (S, λU₁, …, λU_d), in one flat array.

    Each U_k is near orthonormal. These are Han, Willett and Zhang's variables times b^d, so the
    descent is theirs, but every part has the tensor's units and no power of λ can overflow.
    """

    def __init__(self, model: LocalModel) -> None:
        self._frame = frame = tucker_frame(model)
        first_move = model.gradient_norm / model.typical_curvature
        self._scale = max(_scale_of(model), _LEAST_SCALE * first_move)
        self._first_norm = model.frame.point_norm
        self._stiffness = _PENALTY * model.typical_curvature
        self.first_parts = flatten([frame.point.core, *(self._scale * u for u in frame.factors)])

    def suits(self, model: LocalModel) -> bool:
        """Whether the tensor is still near the size for which the parts were balanced."""
        return (
            self._first_norm / _MOST_DRIFT
            <= model.frame.point_norm
            <= self._first_norm * _MOST_DRIFT
        )

    def trial(
        self, model: LocalModel, parts: Array, gradient: Array, size: float
    ) -> tuple[LocalModel, float]:
        """The model of the cost, and the penalty, after a step of the given size."""
        tensor = self._tensor(parts - size * gradient)
        defect = self._scale * norm(flatten(_defects(tensor)))
        frame = TuckerFrame(orthonormalized(tensor), self._frame.truncation)
        return model.at(frame), self._stiffness * defect * defect / 4

    def gradient(self, parts: Array, model: LocalModel) -> Array:
        """The gradient of the penalized cost in the parts, at which `model` is the model.

        Each part moves the tensor along its tangent space, so the Riemannian gradient suffices.
        It is written in the orthonormal factors of the model, which `overlaps` convert.
        """
        frame, tensor = tucker_frame(model), self._tensor(parts)
        overlaps = [basis.T @ factor for basis, factor in zip(frame.factors, tensor.factors)]
        inside, *outside = frame.split(model.gradient)
        partials = [mode_products(inside, [m.T for m in overlaps])]
        unit_core = tensor.core / self._scale
        for mode, (factor, defect) in enumerate(zip(tensor.factors, _defects(tensor))):
            others = unfold(mode_products(unit_core, overlaps, skip=mode), mode)
            misfit = frame.factors[mode] @ (unfold(inside, mode) @ others.T)
            if mode in frame.reduced:
                misfit += outside.pop(0) @ (unfold(frame.orthonormal_cores[mode], mode) @ others.T)
            partials.append(misfit + self._stiffness * self._scale * (factor @ defect))
        return flatten(partials)

    def _tensor(self, parts: Array) -> TuckerTensor:
        core, *factors = unflatten(parts, self._frame.point)
        return TuckerTensor(core, *(factor / self._scale for factor in factors))


def _defects(tensor: TuckerTensor) -> list[Array]:
    """For each factor, UᵀU − I."""
    return [u.T @ u - np.eye(u.shape[1]) for u in tensor.factors]


def _scale_of(model: LocalModel) -> float:
    """λ, the largest singular value of any unfolding."""
    core = model.frame.point.core
    return max(float(np.linalg.norm(unfold(core, mode), 2)) for mode in range(core.ndim))
