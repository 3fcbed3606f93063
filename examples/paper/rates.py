"""The estimation error against the rates of the paper's theorems, beside the spectral start's.

With D = Σ r·p + Π r, the rate is σ·√(D/n) for regression and σ·√D for tensor SVD. The paper has
no such experiment, so the settings are chosen here, around its p = 30 and p = 100. Each panel
varies one of them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from reporting import command_line, panels, print_table, repetitions, save
from simulation import RANK, Simulation, error_history, regression, sample_size, tensor_svd


class Setting(NamedTuple):
    simulate: Callable[[np.random.Generator], Simulation]
    rate: float


def regression_at(size: int, count: int, noise: float) -> Setting:
    return Setting(partial(regression, size, count, noise), noise * (unknowns(size) / count) ** 0.5)


def svd_at(size: int, strength: float) -> Setting:
    return Setting(partial(tensor_svd, size, strength, 1.0), unknowns(size) ** 0.5)


def unknowns(size: int) -> int:
    return 3 * RANK * size + RANK**3


def sweeps(small: int, large: int) -> dict[tuple[str, str], dict[float, Setting]]:
    """The settings, by a title and the symbol that varies, and then by that symbol's value."""
    count = sample_size(small, 5)
    return {
        (f"regression, p = {small}, σ = 0.1", "n"): {
            n: regression_at(small, n, 0.1) for n in (count // 2, count, 2 * count)
        },
        (f"regression, p = {small}, n = {count}", "σ"): {
            noise: regression_at(small, count, noise) for noise in (0.001, 0.03, 1)
        },
        (f"tensor SVD, p = {large}, σ = 1", "λ/p^0.75"): {
            strength: svd_at(large, strength) for strength in (0.5, 1, 2, 4, 16)
        },
        ("tensor SVD, λ = 2·p^0.75, σ = 1", "p"): {
            size: svd_at(size, 2) for size in (large // 4, large // 2, large, 2 * large)
        },
    }


def distances(simulation: Simulation) -> np.ndarray:
    """‖X − X*‖ at the start, after one step, and at the end."""
    errors = error_history(simulation) * simulation.truth.norm()
    return errors[[0, min(1, len(errors) - 1), -1]]


def main() -> None:
    options = command_line(__doc__).parse_args()
    figure, axes = panels(2, 2)
    stages, rows = ("spectral start", "one step", "RGN"), []
    studies = sweeps(8, 24) if options.miniature else sweeps(30, 100)
    for panel, ((title, symbol), settings) in zip(axes.flat, studies.items()):
        means = []
        for value, (simulate, rate) in settings.items():
            draws = repetitions(options, f"{title}, {symbol} = {value:g}")
            means.append(np.mean([distances(simulate(rng)) for rng in draws], axis=0))
            ratios = {stage: f"{mean / rate:.2f}" for stage, mean in zip(stages, means[-1])}
            rows.append({"problem": title, "setting": f"{symbol} = {value:g}"} | ratios)
        values = list(settings)
        panel.loglog(values, means, "o-", label=stages)
        panel.loglog(values, [each.rate for each in settings.values()], "k--", label="the rate")
        panel.set(title=title, xlabel=symbol, ylabel="‖X − X*‖")
        panel.set_xticks(values, [f"{value:g}" for value in values])
        panel.set_xticks([], minor=True)
        panel.legend()
    print_table(f"The mean of {options.repetitions} errors, divided by the theorem's rate.", rows)
    save(figure, options, "rates")


if __name__ == "__main__":
    main()
