"""Held-out error on real data, beside TensorLy, per-mode means and logistic regression.

    python examples/benchmarks/real_data.py               # everything: a quarter of an hour
    python examples/benchmarks/real_data.py covid digits  # some of it

The arrays ship with TensorLy, and the digits with scikit-learn. docs/real-data.md credits them.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, train_test_split
from tensorly import datasets, tucker_to_tensor
from tensorly.decomposition import tucker

import pymanopt_tucker as pt
from pymanopt_tucker.sklearn import TuckerClassifier

Array = NDArray[np.float64]
Rank = tuple[int, ...]

SMALL = 100_000  # entries, below which one draw says little


def kinetic() -> Array:
    data = datasets.load_kinetic()
    return np.where(data.missing_values_position, np.nan, data.tensor)


# For each array: how to load it, the shares of it to observe, and the ranks that TensorLy tries.
ARRAYS: dict[str, tuple[Callable[[], Array], tuple[float, ...], list[Rank]]] = {
    "covid": (
        lambda: datasets.load_covid19_serology().tensor,
        (0.1, 0.3),
        [(1, 1, 1), (2, 2, 2), (3, 3, 3), (4, 4, 4), (6, 3, 5), (6, 6, 6)],
    ),
    "il2": (
        lambda: datasets.load_IL2data().tensor,
        (0.1, 0.3),
        [(1, 1, 1, 1), (2, 2, 2, 2), (3, 2, 3, 3), (4, 4, 4, 4), (6, 4, 6, 6)],
    ),
    "kinetic": (kinetic, (0.03, 0.1), [(2, 2, 2, 2), (3, 3, 3, 3), (4, 4, 4, 4), (6, 6, 6, 6)]),
    "pines": (
        lambda: datasets.load_indian_pines().tensor,
        (0.03, 0.1),
        [(15, 15, 3), (30, 30, 6), (60, 60, 6)],
    ),
}


def mean_models(holes: Array) -> Iterator[Array]:
    """The mean of each slice in one mode, for each mode; then the sum of all modes' effects."""
    modes = range(holes.ndim)

    def slice_means(array: Array, mode: int) -> Array:
        others = tuple(k for k in modes if k != mode)
        counts = np.isfinite(array).sum(axis=others, keepdims=True)
        return np.nansum(array, axis=others, keepdims=True) / np.maximum(counts, 1)

    additive = np.full(holes.shape, np.nanmean(holes))
    for mode in modes:
        yield additive + slice_means(holes - additive, mode)
    for mode in [*modes] * 5:
        additive = additive + slice_means(holes - additive, mode)
    yield additive


def masked_tucker(holes: Array, rank: Rank) -> Array:
    """TensorLy's 200 iterations, with the holes first filled by the additive model."""
    *_, additive = mean_models(holes)
    seen = np.isfinite(holes)
    start = np.where(seen, holes, additive)
    return tucker_to_tensor(tucker(start, rank, mask=seen, n_iter_max=200, tol=0, random_state=0))


def unseen_errors(data: Array, share: float, ranks: list[Rank], seed: int) -> list[float]:
    """On one draw of the entries: of `complete`, of TensorLy at each rank, and of the means."""
    seen = np.random.default_rng(seed).random(data.shape) < share
    holes, unseen = np.where(seen, data, np.nan), ~seen & np.isfinite(data)
    estimates = [
        pt.complete(holes, rng=seed).tensor.to_dense(),
        *(masked_tucker(holes, rank) for rank in ranks),
        *mean_models(holes),
    ]
    return [np.linalg.norm((x - data)[unseen]) / np.linalg.norm(data[unseen]) for x in estimates]


def completion_row(name: str, share: float, seed: int, draws: int) -> str:
    load, _, ranks = ARRAYS[name]
    data = np.asarray(load(), dtype=float)
    seeds = range(seed, seed + (draws if data.size < SMALL else 1))
    errors = np.array([unseen_errors(data, share, ranks, each) for each in seeds])
    ours, *others = errors.mean(axis=0)
    (theirs, rank), means = min(zip(others, ranks)), min(others[len(ranks) :])
    verdict = "yes" if ours < min(theirs, means) else "**no**"
    won = np.sum(errors.argmin(axis=1) == 0)
    return (
        f"| {name} | {share:.0%} | {ours:.4f} | {theirs:.4f} at {rank} | {means:.4f} "
        f"| {won} of {len(seeds)} | {verdict} |"
    )


def digit_rows(seed: int) -> Iterator[str]:
    images, labels = load_digits(return_X_y=True)
    train, test, known, wanted = train_test_split(
        images, labels, test_size=0.5, stratify=labels, random_state=seed
    )
    strengths = {"C": np.logspace(-4, 2, 13)}
    models = {
        "TuckerClassifier": TuckerClassifier(shape=(8, 8), random_state=seed),
        "logistic regression": GridSearchCV(
            LogisticRegression(max_iter=10_000), strengths, scoring="neg_log_loss"
        ),
    }
    for name, model in models.items():
        model.fit(train, known)
        accuracy = np.mean(model.predict(test) == wanted)
        yield f"| {name} | {accuracy:.3f} | {log_loss(wanted, model.predict_proba(test)):.3f} |"


def main() -> None:
    choices = [*ARRAYS, "digits"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(choices)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=8, help="of a small array's entries")
    arguments = parser.parse_args()
    names = arguments.names or choices
    if unknown := [name for name in names if name not in choices]:
        parser.error(f"unknown data set {unknown[0]!r}: choose from {', '.join(choices)}")

    warnings.filterwarnings("ignore", "Nothing is observed in")  # a thin draw can miss a slice
    if arrays := [name for name in names if name in ARRAYS]:
        print(
            "| data | seen | `complete` | TensorLy | means | draws won | wins |\n"
            + "|---" * 7
            + "|"
        )
    for name in arrays:
        for share in ARRAYS[name][1]:
            print(completion_row(name, share, arguments.seed, arguments.draws), flush=True)
    if "digits" in names:
        print("\n| digits | accuracy | log loss |\n|---|---|---|")
        for row in digit_rows(arguments.seed):
            print(row, flush=True)


if __name__ == "__main__":
    main()
