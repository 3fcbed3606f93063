"""A Poisson equation in six dimensions, with 10¹² unknowns, solved at a low rank.

Finite differences turn −Δu = f on the unit cube, with u = 0 on its boundary, into A u = f. Here A
is the sum over the modes of one second-difference matrix L. The solution minimizes the energy
½⟨u, A u⟩ − ⟨f, u⟩, whose Hessian A has a condition number of 4000.

The preconditioner is a quadrature of A⁻¹ = ∫ exp(−tA) dt (Grasedyck, Computing 2004). Each of its
terms is a product with exp(−tL) in every mode, which keeps the rank.
"""

import time
from functools import reduce
from typing import Any

import numpy as np
import pymanopt
import scipy.sparse
from pymanopt.optimizers import TrustRegions

import pymanopt_tucker as pt

ORDER, SIZE, RANK = 6, 100, 3
GRID = np.arange(1, SIZE + 1) / (SIZE + 1)
L = (SIZE + 1) ** 2 * scipy.sparse.diags_array(
    [-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIZE, SIZE), format="csr"
)
MANIFOLD = pt.FixedRankTucker((SIZE,) * ORDER, RANK)


def laplacian(tensor: pt.TuckerTensor) -> pt.TuckerTensor:
    return sum(tensor.mode_product(L, mode) for mode in range(ORDER))


def inverse_terms(ratio: float = 4) -> list[tuple[float, np.ndarray]]:
    """The weight and the matrix exp(−tL) of each node t of the quadrature."""
    values, vectors = np.linalg.eigh(L.toarray())
    times = ratio ** -np.arange(np.log(values[-1] / values[0]) / np.log(ratio) + 1)
    times /= ORDER * values[0]
    return [(t * np.log(ratio), vectors * np.exp(-t * values) @ vectors.T) for t in times]


def in_every_mode(tensor: pt.TuckerTensor, matrix: np.ndarray) -> pt.TuckerTensor:
    return reduce(lambda result, mode: result.mode_product(matrix, mode), range(ORDER), tensor)


def main() -> None:
    # The known answer is a sum of three products, each of which vanishes on the boundary.
    profiles = [4 * GRID * (1 - GRID), np.sin(2 * np.pi * GRID**2), GRID * np.sin(3 * np.pi * GRID)]
    one = np.ones((1,) * ORDER)
    solution = sum(pt.TuckerTensor(one, *[profile[:, None]] * ORDER) for profile in profiles)
    solution /= solution.norm()
    source, terms = laplacian(solution), inverse_terms()

    @pymanopt.function.autograd(MANIFOLD)
    def energy(*point: Any) -> Any:
        tensor = pt.TuckerTensor(*point)
        return tensor.inner(laplacian(tensor) / 2) - tensor.inner(source)

    def preconditioner(point: Any, vector: Any) -> Any:
        tensor = MANIFOLD.tangent_to_tucker(point, vector)
        return sum(w * MANIFOLD.projection(point, in_every_mode(tensor, e)) for w, e in terms)

    problem = pymanopt.Problem(MANIFOLD, energy, preconditioner=preconditioner)
    start = source.truncate(RANK)
    start *= start.inner(source) / start.inner(laplacian(start))  # its multiple of least energy
    for optimizer in (pt.RiemannianGaussNewton(verbosity=0), TrustRegions(verbosity=0)):
        began = time.process_time()
        result = optimizer.run(problem, initial_point=start)
        seconds, error = time.process_time() - began, result.point.distance(solution)
        print(f"{optimizer}: {result.iterations} iterations, {seconds:.2f} s. Error: {error:.1e}")


if __name__ == "__main__":
    main()
