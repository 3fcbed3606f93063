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
    """Return the functions for RᵢZᵢⱼ − Rⱼ on each edge, and for its Jacobian, which is constant."""
    edges, count = np.arange(len(first)), second.max() + 1
    # In C order, the product with Z on the right acts on each row of Rᵢ as Zᵀ does.
    blocks = np.kron(np.eye(3), ratios.swapaxes(1, 2))
    shape = 9 * len(edges), 9 * count
    turned = sparse.bsr_array((blocks, first, np.arange(len(edges) + 1)), shape)
    ends = sparse.csr_array((np.ones(len(edges)), (edges, second)))
    matrix = sparse.csr_array(turned - sparse.kron(ends, sparse.eye_array(9)))
    matrix.eliminate_zeros()

    def residuals(rotations):
        return rotations[first] @ ratios - rotations[second]

    return residuals, lambda rotations: matrix


def main(count=2000, seconds=10):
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
    print(f"Error under the squared loss: {error(result.point):.2f}")

    optimizers = {
        "Gauss-Newton": pt.RiemannianGaussNewton(max_time=seconds),
        "L-BFGS": pt.RiemannianLBFGS(max_time=seconds),
        "trust regions": TrustRegions(max_time=seconds),
        "conjugate gradients": ConjugateGradient(max_time=seconds),
    }
    comparison = pt.compare(robust, optimizers, initial_point=start, truth=error)
    print(comparison)
    return comparison


if __name__ == "__main__":
    main()
