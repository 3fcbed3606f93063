"""Quadratic convergence of RGN on the four designs, with the fitted order of convergence.

The sizes p, the rank and the noise are the paper's. Its text gives no sample sizes and no signal
strength for this experiment, so those are chosen here: n = 5·p^1.5·r for regression, twice that
multiple for rank-one projections and completion, and λ = 2·p^0.75 for tensor SVD.
"""

from itertools import pairwise

import numpy as np
from reporting import command_line, draw_histories, median, panels, print_table, repetitions, save
from simulation import (
    RECOVERED,
    completion,
    error_history,
    iterations_to,
    rank_one,
    regression,
    sample_size,
    tensor_svd,
)

NEAR = 0.2  # the relative error from which a step counts as local


def fitted_order(histories: list[np.ndarray]) -> float:
    """The slope of log e(t+1) on log e(t), over the local steps that end well above the floor."""
    pairs = [
        (before, after)
        for errors in histories
        for before, after in pairwise(errors)
        if before < NEAR and after > 10 * max(errors[-1], 1e-15)
    ]
    if len(pairs) < 2:
        return np.nan
    logarithms = np.log(pairs)
    return np.polyfit(logarithms[:, 0], logarithms[:, 1], 1)[0]


def summary(histories: list[np.ndarray], noise: float) -> dict[str, str]:
    targets = [1.01 * errors[-1] if noise else RECOVERED for errors in histories]
    return {
        "start's error": median([errors[0] for errors in histories], ".2f"),
        "iterations": median(list(map(iterations_to, histories, targets))),
        "final error": median([errors[-1] for errors in histories], ".1e"),
        "worst": f"{max(errors[-1] for errors in histories):.1e}",
        "order": median([fitted_order(histories)], ".2f"),
    }


def main() -> None:
    options = command_line(__doc__, repetitions=5).parse_args()
    small, medium, large = (9, 16, 20) if options.miniature else (30, 50, 100)
    settings = [
        ("regression", regression, small, "n", sample_size(small, 5), (0, 1e-6)),
        ("rank-one", rank_one, small, "n", sample_size(small, 10), (0, 1e-6)),
        ("completion", completion, medium, "n", sample_size(medium, 10), (0, 1e-6)),
        ("tensor SVD", tensor_svd, large, "λ/p^0.75", 2, (1,)),
    ]
    figure, axes = panels(2, 2)
    rows = []
    for panel, (name, simulate, size, symbol, amount, noises) in zip(axes.flat, settings):
        setting = f"p = {size}, {symbol} = {amount}"
        panel.set_title(f"{name}: {setting}")
        for noise, color in zip(noises, ["C0", "C1"]):
            histories = [
                error_history(simulate(size, amount, noise, rng))
                for rng in repetitions(options, f"{name}, σ = {noise:g}")
            ]
            draw_histories(panel, histories, f"σ = {noise:g}", color)
            row = {"design": name, "setting": setting, "σ": f"{noise:g}"}
            rows.append(row | summary(histories, noise))
    print_table(
        f"Medians of {options.repetitions}. Iterations are to an error of {RECOVERED:g}, or with "
        "noise to within 1% of the final one.",
        rows,
    )
    save(figure, options, "convergence")


if __name__ == "__main__":
    main()
