"""The paper's five methods and conjugate gradients on regression, with and without noise.

The setting is the paper's: p = 30, r = 3, n = 5 p^1.5 r. Both gradient methods run with the best
of its three step sizes, chosen on a separate problem, and with this package's adaptive steps.
To add a method, add a line to `optimizers`. The figure shows the first repetition.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from reporting import command_line, median, panels, print_table, save
from simulation import (
    ALGORITHM_1,
    MOST_ITERATIONS,
    RECOVERED,
    best_multiple,
    iterations_to,
    sample_size,
    simulate,
)

import pymanopt_tucker as pt


def optimizers(problem: pt.EstimationProblem, count: int) -> dict[str, Any]:
    limit: dict[str, Any] = {"max_iterations": MOST_ITERATIONS}
    projected = best_multiple(pt.ProjectedGradientDescent, problem, count)
    factored = best_multiple(pt.FactoredGradientDescent, problem, count)
    return {
        "RGN": ALGORITHM_1,
        "trust regions": TrustRegions(**limit),
        "conjugate gradients": ConjugateGradient(min_gradient_norm=0, **limit),
        "alternating": pt.AlternatingMinimization(**limit),
        f"projected, {projected:g}/n": pt.ProjectedGradientDescent(
            step_size=projected / count, **limit
        ),
        "projected, adaptive": pt.ProjectedGradientDescent(**limit),
        f"factored, {factored:g}/n": pt.FactoredGradientDescent(
            step_size=factored / count, **limit
        ),
        "factored, adaptive": pt.FactoredGradientDescent(**limit),
    }


def summary(name: str, comparisons: list[Mapping[str, Any]], noise: float) -> dict[str, str]:
    counts, ratios = [], []
    for runs in comparisons:
        target = 1.1 * runs["RGN"].errors[-1] if noise else RECOVERED
        counts.append(iterations_to(runs[name].errors, target))
        ratios.append(runs[name].time_to(target) / runs["RGN"].time_to(target))
    return {
        "method": name,
        "reached": f"{np.isfinite(counts).sum()} of {len(counts)}",
        "iterations": median(counts),
        "time / RGN's": median(ratios, ".1f"),
        "final error": median([runs[name].errors[-1] for runs in comparisons], ".1e"),
    }


def main() -> None:
    options = command_line(__doc__, repetitions=2).parse_args()
    size = 8 if options.miniature else 30
    count = sample_size(size, 5)
    make = partial(simulate, design="regression", size=size, count=count)
    methods, noises = optimizers(make(np.random.default_rng(options.seed))[0], count), (0, 1e-6)
    repeats, seed = options.repetitions, options.seed
    study = pt.study(make, methods, {"noise": noises}, repeats=repeats, target=RECOVERED, rng=seed)
    figure, axes = panels(2, 2, sharey="row")
    for noise, pair in zip(noises, axes):
        comparisons = study.comparisons(noise=noise)
        goal = "1.1 times RGN's final error" if noise else f"an error of {RECOVERED:g}"
        print_table(
            f"p = {size}, n = {count}, sigma = {noise:g}: "
            f"medians of {len(comparisons)}, to {goal}.",
            [summary(name, comparisons, noise) for name in methods],
        )
        comparisons[0].plot(axes=pair)
        pair[0].set(title=f"sigma = {noise:g}", xlim=(-2, 120))
        pair[1].legend(fontsize="small", loc="lower right")
    save(figure, options, "methods")


if __name__ == "__main__":
    main()
