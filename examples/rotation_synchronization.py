"""Find thousands of rotations from noisy ratios of pairs of them, of which some are false.

Each edge (i, j) of a graph measures RᵢᵀRⱼ, as between two views of one scene. The residuals of an
edge depend on two rotations only, so their Jacobian is sparse. The Huber loss keeps the false edges
from bending the answer. Edges join only nearby views, so an error can build up along the sequence,
and methods that use the gradient alone need many steps to remove it.
"""

import numpy as np
from pymanopt.manifolds import SpecialOrthogonalGroup
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from scipy import sparse
from scipy.spatial.transform import Rotation

import pymanopt_tucker as pt

NOISE = 0.01  # in radians, about each axis
FALSE_SHARE = 0.05
OFFSETS = 1, 2, 3, 5, 8, 13  # between the two views of an edge


def turns(count, spread, rng):
    return Rotation.from_rotvec(spread * rng.standard_normal((count, 3))).as_matrix()


def measurements(truth, rng):
    """Return the two ends of each edge, and what it measures."""
    first = np.concatenate([np.arange(len(truth) - offset) for offset in OFFSETS])
    second = np.concatenate([np.arange(offset, len(truth)) for offset in OFFSETS])
    ratios = truth[first].swapaxes(1, 2) @ truth[second] @ turns(len(first), NOISE, rng)
    # Consecutive views are matched reliably, and give the start. Any other match may be false.
    is_false = (second - first > 1) & (rng.random(len(first)) < FALSE_SHARE)
    ratios[is_false] = turns(is_false.sum(), 10.0, rng)
    return first, second, ratios


def residuals_and_jacobian(first, second, ratios):
    """Return the functions for RᵢᵀRⱼ − Zᵢⱼ on each edge, and for its Jacobian."""
    # Entry (a, b) of an edge is the sum over k of Rᵢ[k, a] Rⱼ[k, b].
    edge, a, b, k = np.indices((len(first), 3, 3, 3)).reshape(4, -1)
    in_first, in_second = 9 * first[edge] + 3 * k + a, 9 * second[edge] + 3 * k + b
    rows, columns = np.tile(9 * edge + 3 * a + b, 2), np.r_[in_first, in_second]
    partners = np.r_[in_second, in_first]  # the derivative in each factor is the other factor

    def residuals(rotations):
        return rotations[first].swapaxes(1, 2) @ rotations[second] - ratios

    def jacobian(rotations):
        entries = rotations.ravel()[partners]
        return sparse.coo_array((entries, (rows, columns)), shape=(ratios.size, rotations.size))

    return residuals, jacobian


def main(count=2000, max_iterations=1000):
    rng = np.random.default_rng(0)
    truth = turns(count, 10.0, rng)
    first, second, ratios = measurements(truth, rng)
    residuals, jacobian = residuals_and_jacobian(first, second, ratios)
    start = truth.copy()
    for view in range(1, count):
        start[view] = start[view - 1] @ ratios[view - 1]

    def error(rotations):
        """Return the mean angle to the truth in degrees, less the common turn that no edge sees."""
        gaps = Rotation.from_matrix(rotations @ truth.swapaxes(1, 2))
        return np.degrees((gaps.mean().inv() * gaps).magnitude().mean())

    # Pymanopt's polar retraction treats all the rotations at once, and its default one does not.
    manifold = SpecialOrthogonalGroup(3, k=count, retraction="polar")
    plain = pt.LeastSquaresProblem(manifold, residuals, jacobian=jacobian)
    robust = pt.LeastSquaresProblem(
        manifold, residuals, jacobian=jacobian, loss=pt.HuberLoss(2 * NOISE)
    )
    result = pt.RiemannianGaussNewton(verbosity=0).run(plain, initial_point=start)
    print(f"Error of the start, in degrees: {error(start):.2f}")
    print(f"Error of plain least squares: {error(result.point):.2f}")

    limits = {"max_time": 10, "max_iterations": max_iterations}
    optimizers = {
        "Gauss-Newton": pt.RiemannianGaussNewton(**limits),
        "L-BFGS": pt.RiemannianLBFGS(**limits),
        "trust regions": TrustRegions(**limits),
        "conjugate gradients": ConjugateGradient(**limits),
    }
    comparison = pt.compare(robust, optimizers, initial_point=start, truth=error)
    print(comparison)
    return comparison


if __name__ == "__main__":
    main()
