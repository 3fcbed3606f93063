"""Quadratic convergence of RGN on the four designs, with the fitted order of convergence.

The sizes p, the rank and the noise are the paper's. Its text gives no sample sizes and no signal
strength for this experiment, so those are chosen here: n = 5 p^1.5 r for regression, twice that
multiple for rank-one projections and completion, and lambda = 2 p^0.75 for tensor SVD.
"""

from functools import partial
from itertools import pairwise

import numpy as np
from reporting import command_line, draw_histories, median, panels, print_table, save
from simulation import RECOVERED, error_histories, iterations_to, sample_size, simulate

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
        ("regression", small, {"count": sample_size(small, 5)}, (0, 1e-6)),
        ("rank-one", small, {"count": sample_size(small, 10)}, (0, 1e-6)),
        ("completion", medium, {"count": sample_size(medium, 10)}, (0, 1e-6)),
        ("svd", large, {"strength": 2}, (1,)),
    ]
    figure, axes = panels(2, 2)
    rows = []
    for panel, (design, size, signal, noises) in zip(axes.flat, settings):
        setting = f"p = {size}, " + (
            f"n = {signal['count']}" if "count" in signal else "lambda = 2 p^0.75"
        )
        panel.set_title(f"{design}: {setting}")
        make = partial(simulate, design=design, size=size, **signal)
        by_noise = error_histories(make, "noise", noises, options)
        for (noise, histories), color in zip(by_noise.items(), ["C0", "C1"]):
            draw_histories(panel, histories, f"sigma = {noise:g}", color)
            row = {"design": design, "setting": setting, "sigma": f"{noise:g}"}
            rows.append(row | summary(histories, noise))
    print_table(
        f"Medians of {options.repetitions}. Iterations are to an error of {RECOVERED:g}, or with "
        "noise to within 1% of the final one.",
        rows,
    )
    save(figure, options, "convergence")


if __name__ == "__main__":
    main()
