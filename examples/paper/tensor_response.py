"""Quadratic convergence of RGN for tensor-on-tensor regression, at the true rank and above it.

The claim is from the paper's sequel: Luo and Zhang, "Tensor-on-Tensor Regression: Riemannian
Optimization, Over-parameterization, Statistical-computational Gap, and Their Interplay" (Annals of
Statistics, 2024). The sizes are chosen here: 20 x 20 Gaussian covariates, 20 x 20 responses, 400
samples and no noise. The true rank is 3.
"""

from functools import partial
from typing import Any

import numpy as np
from convergence import summary
from reporting import command_line, draw_histories, panels, print_table, save
from simulation import RANK, RECOVERED, error_histories

import pymanopt_tucker as pt


def tensor_on_tensor(rng: np.random.Generator, size: int, count: int, rank: int) -> tuple[Any, Any]:
    """Return a problem with matrices as covariates and responses, to be fitted at `rank`."""
    truth = pt.FixedRankTucker((size,) * 4, RANK, rng=rng).random_point()
    design = pt.TensorResponseDesign(rng.standard_normal((count, size, size)), (size, size))
    manifold = pt.FixedRankTucker(truth.shape, rank)
    return pt.EstimationProblem(manifold, design, design.forward(truth.to_dense())), truth


def main() -> None:
    options = command_line(__doc__, repetitions=5).parse_args()
    size, count, ranks = (8, 150, (RANK, 5)) if options.miniature else (20, 400, (RANK, 6))
    figure, axes = panels(1, 2, sharey=True)
    rows = []
    make = partial(tensor_on_tensor, size=size, count=count)
    for panel, (rank, histories) in zip(
        axes, error_histories(make, "rank", ranks, options).items()
    ):
        panel.set_title(f"p = q = {size}, n = {count}, true rank {RANK}")
        draw_histories(panel, histories, f"fitted at rank {rank}", "C0")
        rows.append({"rank": str(rank)} | summary(histories, noise=0))
    print_table(
        f"Medians of {options.repetitions}. Iterations are to an error of {RECOVERED:g}.", rows
    )
    save(figure, options, "tensor_response")


if __name__ == "__main__":
    main()
