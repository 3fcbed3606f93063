"""How often `fill_interval` covers the hidden values of real arrays, by the kind of hole.

    python examples/benchmarks/interval_coverage.py               # everything
    python examples/benchmarks/interval_coverage.py births cat    # some of it

It prints the rows of the table in docs/intervals.md. The arrays and their holes are those of
real_data.py, and three harder kinds of hole are added. It needs the extra `benchmarks`.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from imputers import Array
from real_data import ARRAYS, Data, draws_of

import pymanopt_tucker as pt

LEVEL = 0.9
DRAWS = 3  # of a harder kind of hole


def one_long_outage(array: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Hide scattered entries, and a tenth of one series in one piece. Only that piece is scored."""
    is_scored = np.zeros(array.shape, bool)
    start = rng.integers(len(array) * 9 // 10)
    is_scored[start : start + len(array) // 10, rng.integers(array.shape[1])] = True
    return is_scored | (rng.random(array.shape) < 0.2), is_scored


def empty_slices(array: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Hide scattered entries, and a tenth of the slices of the first mode, which are scored."""
    is_scored = np.zeros(array.shape, bool)
    is_scored[rng.permutation(len(array))[: len(array) // 10]] = True
    return is_scored | (rng.random(array.shape) < 0.2), is_scored


def the_largest(array: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Hide the largest tenth of the values, as a saturated sensor does."""
    is_hidden = array > np.nanquantile(array, 0.9)
    return is_hidden, is_hidden


HARDER: dict[str, list[Callable[[Array, np.random.Generator], tuple[Array, Array]]]] = {
    "serology": [empty_slices, the_largest],
    "weather": [one_long_outage],
    "births": [one_long_outage],
    "stocks": [one_long_outage],
}


def tasks(name: str, data: Data, array: Array) -> Iterator[tuple[str, list[tuple[Array, Array]]]]:
    """Yield each task's label and its draws: the array with holes, and where it is scored."""
    for task in data.tasks:
        yield str(task), [(holes, np.isnan(holes)) for holes in draws_of(array, task)]
    for hide in HARDER.get(name, []):
        masks = (hide(array, np.random.default_rng(seed)) for seed in range(DRAWS))
        draws = [(np.where(is_hidden, np.nan, array), is_scored) for is_hidden, is_scored in masks]
        yield hide.__name__.replace("_", " "), draws


def interval_score(lower: Array, upper: Array, truth: Array) -> float:
    """Return the mean width plus the penalty for misses (Gneiting and Raftery, JASA 2007)."""
    misses = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - LEVEL) * misses))


def judged(array: Array, draws: list[tuple[Array, Array]]) -> tuple[float, float, float]:
    """Return the coverage, the least in any third of the fills, and the relative interval score."""
    columns = []
    for seed, (holes, is_scored) in enumerate(draws):
        fit = pt.complete(holes, rng=seed)
        arrays = [*fit.fill_interval(holes, level=LEVEL), fit.fill(holes), array]
        columns.append(np.array(arrays)[:, is_scored & np.isfinite(array)])
    lower, upper, filled, truth = np.hstack(columns)

    is_inside = (lower <= truth) & (truth <= upper)
    least = min(third.mean() for third in np.array_split(is_inside[filled.argsort()], 3))
    below, above = np.quantile(truth - filled, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    constant = interval_score(filled + below, filled + above, truth)
    return is_inside.mean(), least, interval_score(lower, upper, truth) / constant


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(ARRAYS)}")
    names = parser.parse_args().names
    if unknown := [name for name in names if name not in ARRAYS]:
        parser.error(f"unknown data set {unknown[0]!r}: choose from {', '.join(ARRAYS)}")

    warnings.filterwarnings("ignore", "Nothing is observed in")
    print("| data | seen | coverage | worst third | score |\n|---|---|---|---|---|")
    for name in names or ARRAYS:
        data = ARRAYS[name]
        array = np.asarray(data.load(), dtype=float)
        for label, draws in tasks(name, data, array):
            figures = " | ".join(f"{figure:.2f}" for figure in judged(array, draws))
            print(f"| {data.title} | {label} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
