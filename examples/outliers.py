"""Recovery despite outliers: the Huber loss beside least squares."""

import numpy as np

import pymanopt_tucker as pt

SHAPE, RANK, COUNT, NOISE = (10, 10, 10), 2, 800, 0.01

rng = np.random.default_rng(0)
manifold = pt.FixedRankTucker(SHAPE, RANK, rng=rng)
truth = manifold.random_point()
design = pt.DenseDesign(rng.standard_normal((COUNT, *SHAPE)))
observations = design.forward(truth.to_dense()) + NOISE * rng.standard_normal(COUNT)

corrupted = rng.random(COUNT) < 0.1
observations[corrupted] += 20 * rng.standard_normal(corrupted.sum())

for name, loss in [("squared", "squared"), ("Huber", pt.HuberLoss(1.35 * NOISE))]:
    problem = pt.EstimationProblem(manifold, design, observations, loss=loss)
    estimate = pt.RiemannianGaussNewton(verbosity=0).run(problem).point
    print(f"Error with the {name} loss: {estimate.distance(truth) / truth.norm():.4f}")
