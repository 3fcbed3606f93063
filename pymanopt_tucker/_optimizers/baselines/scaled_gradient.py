"""Scaled gradient descent (Tong, Ma, Prater-Bennette, Tripp and Chi, JMLR 2022).

With Ŭ_k the matrix for which the tensor's k-th unfolding is U_k Ŭ_kᵀ, one step of size η is

    U_k ← U_k − η·∇_{U_k} f·(Ŭ_kᵀ Ŭ_k)⁻¹,      S ← S − η·∇_S f ×₁ (U₁ᵀU₁)⁻¹ … ×_d (U_dᵀU_d)⁻¹.

The tensor that results does not depend on how it is factored, so each step is taken here from
orthonormal factors. The core's scaling is then the identity, and Ŭ_kᵀ Ŭ_k is S_(k) S_(k)ᵀ.
"""

from functools import partial

import numpy as np

from ..._manifolds.tucker_frame import TuckerFrame
from ..._solver.model import LocalModel, Step, Steps
from ..._solver.stopping import Stop
from ..._support.arrays import Array, norm
from ..._tensors.algebra import flatten, unfold
from ..._tensors.hosvd import orthonormalized
from ..._tensors.tucker import TuckerTensor
from .gradient_method import GradientMethod, tucker_frame


class ScaledGradientDescent(GradientMethod):
    """Descends on the core and the factors, each with its gradient scaled by the other parts.

    Convergence is linear, at a rate that does not depend on the core's condition number, and no
    penalty has to keep the parts balanced. The projection that the authors' theory of completion
    adds to each step, to keep the factors incoherent, is left out.

    It runs on an `EstimationProblem`, and on any other problem on `FixedRankTucker` whose cost
    depends on the tensor alone. It never forms the full tensor unless the design does.

    Args:
        step_size: `"adaptive"` for safeguarded Barzilai-Borwein steps, under which the cost may
            rise for a few iterations, or a fixed multiple of the scaled gradient, which gives the
            authors' method. They prove convergence up to 0.4/n for n Gaussian measurements, and
            up to 0.4/ρ where a share ρ of the entries is observed.
        callback: As for `RiemannianGaussNewton`.
        **pymanopt_options: As for `RiemannianGaussNewton`.
    """

    def _steps(self, model: LocalModel) -> Steps:
        rule = self._step_rule(model)
        while True:
            frame, gradient = tucker_frame(model), model.gradient
            slope = norm(_by_part(frame, gradient))
            found = rule.search(model, slope, partial(_trial, model, _scaled(frame, gradient)))
            if isinstance(found, Stop):
                return found
            model = found.model
            reached = tucker_frame(model)
            carried = reached.project(frame.embed(gradient))
            before, after = _by_part(reached, carried), _by_part(reached, model.gradient)
            rule.learn(-found.size * before, after - before)
            yield Step(model, model.frame.point.distance(frame.point), found.cost_evaluations)


def _scaled(frame: TuckerFrame, gradient: Array) -> list[Array]:
    """The scaled gradient in the core and in each factor, from the Riemannian gradient.

    Where the core lacks full rank the scaling is a pseudo-inverse, and the core's move restores it.
    """
    of_core, *moves = frame.split(gradient)
    leaving = dict(zip(frame.reduced, moves))
    of_factors = []
    for mode, factor in enumerate(frame.factors):
        unfolded = factor @ unfold(of_core, mode)
        if mode in leaving:
            unfolded += leaving[mode] @ unfold(frame.orthonormal_cores[mode], mode)
        of_factors.append(unfolded @ np.linalg.pinv(unfold(frame.point.core, mode)))
    return [of_core, *of_factors]


def _by_part(frame: TuckerFrame, gradient: Array) -> Array:
    """The gradient's projections on the moves of the core and of each factor, in one array.

    The method is plain gradient descent in these coordinates, so step sizes are judged in them.
    """
    of_core = frame.split(gradient)[0]
    row_spaces = [np.linalg.qr(unfold(frame.core, mode).T)[0] for mode in range(of_core.ndim)]
    repeated = [unfold(of_core, mode) @ basis for mode, basis in enumerate(row_spaces)]
    return flatten([gradient, *repeated])


def _trial(model: LocalModel, direction: list[Array], size: float) -> tuple[LocalModel, float]:
    frame = tucker_frame(model)
    parts = [part - size * move for part, move in zip(frame.point, direction)]
    return model.at(TuckerFrame(orthonormalized(TuckerTensor(*parts)), frame.truncation)), 0.0
