"""Completion with a smoothness penalty, written as a plain Pymanopt cost.

Some slices of the tensor are never observed. Low rank alone says nothing about those, but their
neighbours do.
"""

from typing import Any

import autograd.numpy as anp
import numpy as np
import pymanopt

import pymanopt_tucker as pt

SHAPE, RANK, SMOOTHING = (30, 25, 20), 2, 0.05

rng = np.random.default_rng(0)
waves = [np.cos(np.outer(np.linspace(0, np.pi, size), [1, 2])) for size in SHAPE]
truth = pt.TuckerTensor(rng.standard_normal((RANK, RANK, RANK)), *waves)

indices = rng.integers(SHAPE, size=(2000, 3))
indices = indices[indices[:, 0] % 5 != 2]  # every fifth slice is lost
values = truth.entries(indices) + 0.1 * rng.standard_normal(len(indices))

manifold = pt.FixedRankTucker(SHAPE, RANK)
optimizer = pt.RiemannianGaussNewton(verbosity=0)

# This problem warns that the data does not determine the lost slices.
unpenalized = pt.EstimationProblem(manifold, pt.EntryDesign(indices, SHAPE), values)
rough = optimizer.run(unpenalized).point
print(f"Error without the penalty: {rough.distance(truth) / truth.norm():.4f}")


def roughness(core: Any, *factors: Any) -> Any:
    """The sum of the squared second differences along every mode, without the full tensor."""
    total = 0.0
    for mode, factor in enumerate(factors):
        bends = factor[2:] - 2 * factor[1:-1] + factor[:-2]
        total += pt.TuckerTensor(core, *factors[:mode], bends, *factors[mode + 1 :]).norm() ** 2
    return total


@pymanopt.function.autograd(manifold)
def cost(*point: Any) -> Any:
    residuals = pt.TuckerTensor(*point).entries(indices) - values
    return (anp.sum(residuals**2) + SMOOTHING * roughness(*point)) / 2


smooth = optimizer.run(pymanopt.Problem(manifold, cost), initial_point=rough).point
print(f"Error with the penalty: {smooth.distance(truth) / truth.norm():.4f}")
