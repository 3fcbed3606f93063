"""Geodesics: the curves of tensors whose acceleration is normal to the manifold.

With P the projection on the tangent space, and the gauge U_kᴴU_k′ = 0 of Koch and Lubich (SIMAX
2010), the condition P X″ = 0 becomes

    S″ = Σ_k S ×_k U_k′ᴴU_k′,    U_k″ = −U_k U_k′ᴴU_k′ − 2 U_k′ S′_(k) S_(k)⁺.

No closed form is known for the solution, so it is integrated by a Runge-Kutta method.
"""

from collections.abc import Sequence

import numpy as np

from .._support.arrays import Array, norm
from .._tensors.algebra import flatten, mode_product, unflatten, unfold
from .tucker_frame import TuckerFrame

_TOLERANCE = 1e-12  # of the integrator, relative and absolute


def geodesic_end(frame: TuckerFrame, velocities: Sequence[Array]) -> list[Array]:
    """The core and the factors after unit time along the geodesic with these velocities.

    The core is scaled to norm 1 meanwhile, so that one tolerance suits it and the factors.
    """
    from scipy.integrate import solve_ivp

    unit, count = norm(frame.core), len(velocities)
    start = [frame.core / unit, *frame.factors, velocities[0] / unit, *velocities[1:]]

    def rates(_: float, state: Array) -> Array:
        parts = unflatten(state, start)
        return flatten([*parts[count:], *_acceleration(parts[0], parts[1:count], parts[count:])])

    curve = solve_ivp(
        rates, (0, 1), flatten(start), "DOP853", t_eval=[1], rtol=_TOLERANCE, atol=_TOLERANCE
    )
    if not curve.success:
        raise ValueError(
            "The geodesic meets a tensor of lower rank, and ends. Take a shorter step."
        )
    core, *factors = unflatten(curve.y[:, -1], frame.point)
    return [unit * core, *factors]


def _acceleration(
    core: Array, factors: Sequence[Array], velocities: Sequence[Array]
) -> list[Array]:
    """S″ and each U_k″."""
    parts = [np.zeros_like(core)]
    for mode, (factor, velocity) in enumerate(zip(factors, velocities[1:])):
        gram = velocity.conj().T @ velocity
        growth = unfold(velocities[0], mode) @ np.linalg.pinv(unfold(core, mode))
        parts[0] += mode_product(core, gram, mode)
        parts.append(-factor @ gram - 2 * velocity @ growth)
    return parts
