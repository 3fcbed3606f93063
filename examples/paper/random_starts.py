"""RGN from a start with independent Gaussian entries, beside the spectral start.

The size p = 30 and the rank are the paper's. The sample sizes, multiples of p^1.5 r, and the
absence of noise are chosen here.
"""

from functools import partial
from typing import Any

import numpy as np
from reporting import command_line, draw_histories, median, panels, print_table, save
from simulation import (
    MOST_ITERATIONS,
    RECOVERED,
    error_histories,
    iterations_to,
    sample_size,
    simulate,
)


def with_random_start(rng: np.random.Generator, **setting: Any) -> tuple[Any, ...]:
    problem, truth = simulate(rng, **setting)
    return problem, truth, rng.standard_normal(truth.shape)


def summary(histories: list[np.ndarray]) -> str:
    counts = [iterations_to(errors, RECOVERED) for errors in histories]
    recovered = [count for count in counts if np.isfinite(count)]
    return f"{len(recovered)} of {len(counts)}" + (f" ({median(recovered)})" if recovered else "")


def main() -> None:
    options = command_line(__doc__).parse_args()
    size = 8 if options.miniature else 30
    settings = {"regression": (1, 2, 4), "rank-one": (2, 4, 8)}
    figure, axes = panels(2, 3, sharey=True)
    rows = []
    for row_of_panels, (design, multiples) in zip(axes, settings.items()):
        counts = [sample_size(size, each * (2 if options.miniature else 1)) for each in multiples]
        by_start = {  # both studies have the same seed, and so the same problems
            start: error_histories(
                partial(make, design=design, size=size), "count", counts, options
            )
            for start, make in [("spectral", simulate), ("random", with_random_start)]
        }
        for panel, count in zip(row_of_panels, counts):
            for number, (start, histories) in enumerate(by_start.items()):
                draw_histories(panel, histories[count], start, f"C{number}")
            panel.set(title=f"{design}: p = {size}, n = {count}", ylim=(1e-16, 1e4))
            summaries = {start: summary(histories[count]) for start, histories in by_start.items()}
            rows.append({"design": design, "n": count} | summaries)
    print_table(
        f"Runs that reach an error of {RECOVERED:g} within {MOST_ITERATIONS} iterations, and in "
        "brackets their median number of iterations.",
        rows,
    )
    save(figure, options, "random_starts")


if __name__ == "__main__":
    main()
