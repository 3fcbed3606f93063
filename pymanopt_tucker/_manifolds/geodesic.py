"""Geodesics: the curves of tensors whose acceleration is normal to the manifold.

With P the projection on the tangent space, and the gauge U_kᴴU_k′ = 0 of Koch and Lubich (SIMAX
2010), the condition P X″ = 0 becomes

    S″ = Σ_k S ×_k U_k′ᴴU_k′,    U_k″ = −U_k U_k′ᴴU_k′ − 2 U_k′ S′_(k) S_(k)⁺.

No closed form is known for the solution, so it is integrated by a Runge-Kutta method. So is the
same condition on a train's cores.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._support.arrays import Array, norm
from .._tensors.algebra import flatten, mode_product, unflatten, unfold
from .._tensors.tangents import Parts
from .._tensors.train import TensorTrain
from .._tensors.train_algebra import inner_gradient, tangent_train
from .train_frame import TrainFrame
from .tucker_frame import TuckerFrame

_TOLERANCE = 1e-12  # of the integrator, relative and absolute


def geodesic_end(frame: TuckerFrame, velocities: Parts) -> list[Array]:
    """The core and the factors after unit time along the geodesic with these velocities."""
    return _integrated(frame.regular_point, velocities, _acceleration, sized=0)


def train_geodesic_end(frame: TrainFrame, velocities: Parts) -> list[Array]:
    """The cores of a train after unit time along the geodesic with these velocities."""
    return _integrated(frame.regular_point, velocities, _train_acceleration, sized=-1)


def _integrated(
    point: Parts, velocities: Parts, acceleration: Callable[[Parts, Parts], Parts], sized: int
) -> list[Array]:
    """The point's arrays after unit time under an acceleration.

    The array at position `sized` has the tensor's norm. It is scaled to norm 1 meanwhile, so that
    one tolerance suits it and the others, which are orthonormal.
    """
    from scipy.integrate import solve_ivp

    count, units = len(point), [1.0] * len(point)
    units[sized] = norm(point[sized])
    start = [part / unit for part, unit in zip([*point, *velocities], 2 * units)]

    def rates(_: float, state: Array) -> Array:
        parts = unflatten(state, start)
        return flatten([*parts[count:], *acceleration(parts[:count], parts[count:])])

    curve = solve_ivp(
        rates, (0, 1), flatten(start), "DOP853", t_eval=[1], rtol=_TOLERANCE, atol=_TOLERANCE
    )
    if not curve.success:
        raise ValueError(
            "The geodesic meets a tensor of lower rank, and ends. Take a shorter step."
        )
    return [unit * part for unit, part in zip(units, unflatten(curve.y[:, -1], point))]


def _acceleration(point: Parts, velocities: Parts) -> list[Array]:
    """S″ and each U_k″."""
    core, *factors = point
    parts = [np.zeros_like(core)]
    for mode, (factor, velocity) in enumerate(zip(factors, velocities[1:])):
        gram = velocity.conj().T @ velocity
        growth = unfold(velocities[0], mode) @ np.linalg.pinv(unfold(core, mode))
        parts[0] += mode_product(core, gram, mode)
        parts.append(-factor @ gram - 2 * velocity @ growth)
    return parts


def _train_acceleration(cores: Parts, velocities: Parts) -> list[Array]:
    """Each U_k″ of a train.

    Its part −U_k U_k′ᵀU_k′ keeps the core left-orthogonal. The rest is tangent, and cancels the
    tangent part of the X″ that there would be without it.
    """
    pairs = zip(cores[:-1], velocities)
    turning = [-core @ np.tensordot(rate, rate, ((0, 1), (0, 1))) for core, rate in pairs]
    turning.append(np.zeros_like(cores[-1]))
    first = tangent_train(cores, velocities, cores)
    second = tangent_train(first, tangent_train(velocities, turning, velocities), first)
    frame = TrainFrame(TensorTrain(*cores))
    correction = frame.to_velocities(frame.project_by(partial(inner_gradient, second)))
    return list(map(np.subtract, turning, correction))
