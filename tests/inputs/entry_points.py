"""Every way to estimate a tensor from a design and its observations, behind one signature."""

import pytest

import pymanopt_tucker as pt

OPTIMIZERS = {
    "gauss-newton": pt.RiemannianGaussNewton,
    "projected": pt.ProjectedGradientDescent,
    "factored": pt.FactoredGradientDescent,
    "alternating": pt.AlternatingMinimization,
}

every_optimizer = pytest.mark.parametrize("method", OPTIMIZERS)
every_method = pytest.mark.parametrize("method", [*OPTIMIZERS, "fit"])


def solve(method, design, observations, rank, *, start=None, **terms):
    """The estimate, and whether the method says that it converged."""
    if method == "fit":
        fit = pt.fit(design, observations, rank, rng=0, **terms)
        return fit.tensor, fit.converged
    manifold = pt.FixedRankTucker(design.shape, rank)
    problem = pt.EstimationProblem(manifold, design, observations, **terms)
    result = OPTIMIZERS[method](verbosity=0).run(problem, start)
    return result.point, result.converged
