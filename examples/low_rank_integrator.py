"""A step of a dynamical low-rank integrator, for advection and diffusion in five dimensions.

To follow X′ = F(X) at a fixed rank, F is projected on the tangent space (Koch and Lubich, SIMAX
2010). The step is Heun's, with each stage truncated back to the manifold (Kieri and Vandereycken,
CMAM 2019).

Here F(X) is the sum over the modes of X ×_k A_k. The exact solution is X(0) times exp(tA_k) in each
mode, and keeps its rank. So the error of one step falls with the cube of its length.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

import pymanopt_tucker as pt

ORDER, SIZE, RANK = 5, 80, 3
MANIFOLD = pt.FixedRankTucker((SIZE,) * ORDER, RANK, rng=0)
MATRICES = [
    scipy.sparse.diags_array([1 + wind, -2, 1 - wind], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
    for wind in np.linspace(-0.5, 0.5, ORDER)
]


def slope(point: pt.TuckerTensor) -> pt.TuckerTensor:
    """The projection of F(X) on the tangent space at X, as a tensor."""
    field = sum(point.mode_product(matrix, mode) for mode, matrix in enumerate(MATRICES))
    return MANIFOLD.tangent_to_tucker(point, MANIFOLD.projection(point, field))


def heun_step(point: pt.TuckerTensor, length: float) -> pt.TuckerTensor:
    first = slope(point)
    second = slope((point + length * first).truncate(RANK))
    return (point + length / 2 * (first + second)).truncate(RANK)


def exact_step(point: pt.TuckerTensor, length: float) -> pt.TuckerTensor:
    for mode, matrix in enumerate(MATRICES):
        point = point.mode_product(scipy.linalg.expm(length * matrix.toarray()), mode)
    return point


def main() -> None:
    start = MANIFOLD.random_point()
    for length in (0.008, 0.004, 0.002, 0.001):
        exact = exact_step(start, length)
        error = heun_step(start, length).distance(exact) / exact.norm()
        print(f"Error of a step of length {length}: {error:.3e}")


if __name__ == "__main__":
    main()
