"""How often 95% intervals from `standard_errors` cover the truth, within their assumptions and not.

Each trial plants a 10 × 9 × 8 tensor of rank 2, whose measurements have a mean square of 1, and
fits it from the truth. The figure is the share of all entries, over all trials, that lie within
1.96 standard errors of their estimates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

import pymanopt_tucker as pt

SHAPE = (10, 9, 8)
TRIALS = 60


@dataclass
class Setting:
    """One way to draw and fit data. `weak` is the second singular value over the first."""

    draw: Callable[..., np.ndarray] = lambda rng, signal: rng.normal(signal, 0.5)
    loss: Any = "squared"
    count: int = 1000
    is_completion: bool = False
    rank: int = 2
    weak: float = 1.0
    ridge: float = 0.0


SETTINGS = {
    "regression": Setting(),
    "completion": Setting(is_completion=True),
    "logistic": Setting(lambda rng, signal: rng.binomial(1, expit(signal)), "logistic", count=3000),
    "Poisson": Setting(lambda rng, signal: rng.poisson(np.exp(signal)), "poisson"),
    "Huber": Setting(
        lambda rng, signal: signal + rng.standard_t(2, len(signal)) / 2, pt.HuberLoss(0.7)
    ),
    "rank too high": Setting(rank=3),
    "weak component": Setting(weak=0.05),
    "few observations": Setting(count=100),
    "strong ridge": Setting(ridge=300),
    "overdispersed counts": Setting(
        lambda rng, signal: rng.poisson(rng.exponential(np.exp(signal))), "poisson"
    ),
    "rank too low": Setting(rank=1),
}


def coverage(setting: Setting, rng: np.random.Generator) -> float:
    """The share of the entries that one trial covers."""
    core = np.zeros((2, 2, 2))
    core[0, 0, 0], core[1, 1, 1] = 1, setting.weak
    truth = pt.TuckerTensor(core, *pt.FixedRankTucker(SHAPE, 2, rng=rng).random_point().factors)
    design: pt.Design
    if setting.is_completion:
        design = pt.EntryDesign(rng.integers(SHAPE, size=(setting.count, len(SHAPE))), SHAPE)
    else:
        design = pt.DenseDesign(rng.standard_normal((setting.count, *SHAPE)))
    truth /= np.sqrt(np.mean(design.measure(truth) ** 2))
    problem = pt.EstimationProblem(
        pt.FixedRankTucker(SHAPE, setting.rank),
        design,
        setting.draw(rng, design.measure(truth)),
        loss=setting.loss,
        ridge=setting.ridge,
    )
    point = pt.RiemannianGaussNewton(verbosity=0).run(problem, initial_point=truth).point
    return float(np.mean(abs((point - truth).to_dense()) < 1.96 * problem.standard_errors(point)))


if __name__ == "__main__":
    for name, setting in SETTINGS.items():
        rng = np.random.default_rng(0)
        print(f"{name}: {np.mean([coverage(setting, rng) for _ in range(TRIALS)]):.2f}", flush=True)
