"""Tensor phase retrieval: recover a low-rank tensor from the squares of its measurements.

The squares are not linear in the tensor, so no design describes them. They are the residuals of a
`LeastSquaresProblem`. Without a low rank, 720 entries would need 1439 measurements to be
determined in every case. Here 1000 are enough. The sign of the tensor cannot be known.
"""

import numpy as np

import pymanopt_tucker as pt

rng = np.random.default_rng(0)
manifold = pt.FixedRankTucker((10, 9, 8), 2, rng=rng)
truth = manifold.random_point()
sensors = rng.standard_normal((1000, *manifold.shape))
design = pt.DenseDesign(sensors)
intensities = design.measure(truth) ** 2


def residuals(*point):
    return design.measure(pt.TuckerTensor(*point)) ** 2 - intensities


# The sensors that lie along the truth see the largest intensities. The start is the direction that
# they favour, with the weights of Luo, Alghamdi and Lu (2019), truncated to the manifold's rank.
weights = np.maximum(1 - intensities.mean() / intensities, -5)
rows = sensors.reshape(len(sensors), -1)
direction = np.linalg.eigh(rows.T * weights @ rows)[1][:, -1]
start = manifold.as_point(np.sqrt(intensities.mean()) * direction.reshape(manifold.shape))

problem = pt.LeastSquaresProblem(manifold, residuals)
result = pt.RiemannianGaussNewton(verbosity=1).run(problem, initial_point=start)
for name, point in [("start", start), ("result", result.point)]:
    error = min(point.distance(truth), point.distance(-truth)) / truth.norm()
    print(f"Error of the {name}: {error:.1e}")
