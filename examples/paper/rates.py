"""The estimation error against the rates of the paper's theorems, beside the spectral start's.

With D the number of entries in the core and the factors, the rate is sigma sqrt(D/n) for regression
and sigma sqrt(D) for tensor SVD. The paper has no such experiment, so the settings are chosen here,
around its p = 30 and p = 100. Each panel varies one of them.
"""

from functools import partial
from typing import Any

import numpy as np
from reporting import command_line, panels, print_table, save
from simulation import RANK, error_histories, norm_at, sample_size, simulate

SYMBOLS = {"size": "p", "count": "n", "noise": "sigma", "strength": "lambda/p^0.75"}
STAGES = ("spectral start", "one step", "RGN")


def sweeps(small: int, large: int) -> list[tuple[str, dict[str, Any], str, list[Any]]]:
    """Return for each panel the design, what is held fixed, what varies, and its values."""
    count = sample_size(small, 5)
    return [
        ("regression", {"size": small, "noise": 0.1}, "count", [count // 2, count, 2 * count]),
        ("regression", {"size": small, "count": count}, "noise", [0.001, 0.03, 1]),
        ("svd", {"size": large, "noise": 1}, "strength", [0.5, 1, 2, 4, 16]),
        ("svd", {"strength": 2, "noise": 1}, "size", [large // 4, large // 2, large, 2 * large]),
    ]


def rate(setting: dict[str, Any]) -> float:
    unknowns = 3 * RANK * setting["size"] + RANK**3
    return setting["noise"] * (unknowns / setting.get("count", 1)) ** 0.5


def mean_distances(histories: list[np.ndarray], setting: dict[str, Any]) -> np.ndarray:
    """Return the mean of ‖X − X*‖ at the start, after one step, and at the end."""
    errors = [history[[0, min(1, len(history) - 1), -1]] for history in histories]
    return np.mean(errors, axis=0) * norm_at(setting["size"], setting.get("strength"))


def main() -> None:
    options = command_line(__doc__).parse_args()
    figure, axes = panels(2, 2)
    rows = []
    sizes = (8, 24) if options.miniature else (30, 100)
    for panel, (design, fixed, name, values) in zip(axes.flat, sweeps(*sizes)):
        title = ", ".join([design, *(f"{SYMBOLS[key]} = {x:g}" for key, x in fixed.items())])
        histories = error_histories(
            partial(simulate, design=design, **fixed), name, values, options
        )
        means = [mean_distances(histories[value], fixed | {name: value}) for value in values]
        rates = [rate(fixed | {name: value}) for value in values]
        for value, distances, unit in zip(values, means, rates):
            ratios = {stage: f"{mean / unit:.2f}" for stage, mean in zip(STAGES, distances)}
            rows.append({"problem": title, "setting": f"{SYMBOLS[name]} = {value:g}"} | ratios)
        panel.loglog(values, means, "o-", label=STAGES)
        panel.loglog(values, rates, "k--", label="the rate")
        panel.set(title=title, xlabel=SYMBOLS[name], ylabel="distance from the truth")
        panel.set_xticks(values, [f"{value:g}" for value in values])
        panel.set_xticks([], minor=True)
        panel.legend()
    print_table(f"The mean of {options.repetitions} errors, divided by the theorem's rate.", rows)
    save(figure, options, "rates")


if __name__ == "__main__":
    main()
