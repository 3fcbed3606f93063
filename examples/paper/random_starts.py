"""RGN from a start with independent Gaussian entries, beside the spectral start.

The size p = 30 and the rank are the paper's. The sample sizes, multiples of p^1.5·r, and the
absence of noise are chosen here.
"""

import numpy as np
from reporting import command_line, draw_histories, median, panels, print_table, repetitions, save
from simulation import (
    MOST_ITERATIONS,
    RECOVERED,
    Simulation,
    error_history,
    iterations_to,
    rank_one,
    regression,
    sample_size,
)


def from_each_start(simulation: Simulation, rng: np.random.Generator) -> dict[str, np.ndarray]:
    start = rng.standard_normal(simulation.truth.shape)
    return {"spectral": error_history(simulation), "random": error_history(simulation, start)}


def summary(histories: list[np.ndarray]) -> str:
    counts = [iterations_to(errors, RECOVERED) for errors in histories]
    recovered = [count for count in counts if np.isfinite(count)]
    return f"{len(recovered)} of {len(counts)}" + (f" ({median(recovered)})" if recovered else "")


def main() -> None:
    options = command_line(__doc__).parse_args()
    size = 8 if options.miniature else 30
    settings = [("regression", regression, (1, 2, 4)), ("rank-one", rank_one, (2, 4, 8))]
    figure, axes = panels(2, 3, sharey=True)
    rows = []
    for row_of_panels, (name, simulate, multiples) in zip(axes, settings):
        for panel, multiple in zip(row_of_panels, multiples):
            count = sample_size(size, multiple * (2 if options.miniature else 1))
            runs = [
                from_each_start(simulate(size, count, 0, rng), rng)
                for rng in repetitions(options, f"{name}, n = {count}")
            ]
            histories = {start: [run[start] for run in runs] for start in runs[0]}
            for number, (start, curves) in enumerate(histories.items()):
                draw_histories(panel, curves, start, f"C{number}")
            panel.set(title=f"{name}: p = {size}, n = {count}", ylim=(1e-16, 1e4))
            summaries = {start: summary(curves) for start, curves in histories.items()}
            rows.append({"design": name, "n": count} | summaries)
    print_table(
        f"Runs that reach an error of {RECOVERED:g} within {MOST_ITERATIONS} iterations, and in "
        "brackets their median number of iterations.",
        rows,
    )
    save(figure, options, "random_starts")


if __name__ == "__main__":
    main()
