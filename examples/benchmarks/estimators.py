"""The scikit-learn estimators beside cross-validated ridge and logistic regression, on real arrays.

Every model has its defaults or tunes itself on the training samples, and is scored on the others.
The data ships with scikit-learn and TensorLy. Run: python examples/benchmarks/estimators.py
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, train_test_split
from tensorly.datasets import load_covid19_serology, load_indian_pines, load_kinetic
from threadpoolctl import threadpool_limits

from pymanopt_tucker import FixedRankTucker
from pymanopt_tucker.sklearn import TuckerClassifier, TuckerRegressor

STRENGTHS = np.logspace(-6, 2, 17)  # times a sample count and a feature's variance


class Task(NamedTuple):
    name: str
    X: Any
    y: Any
    training: int


def regressions() -> Iterator[Task]:
    digits, serology = load_digits(), np.asarray(load_covid19_serology().tensor)
    for count in (150, 900):
        yield Task(
            "digits: lower half from upper", digits.images[:, :4], digits.images[:, 4:], count
        )
    yield Task("digits: the digit as a number", digits.images, digits.target.astype(float), 150)
    for count in (60, 300):
        name = "serology: 5 receptors from 6 antibody types"
        yield Task(name, serology[:, :, :6], serology[:, :, 6:], count)
    kinetic = load_kinetic()
    has_holes = np.asarray(kinetic.missing_values_position)[..., [14, 59]].any(axis=(1, 2, 3))
    early, late = (np.asarray(kinetic.tensor)[~has_holes, ..., time] for time in (14, 59))
    yield Task("Kinetic: the last spectrum from the 15th", early, late, 2 * len(early) // 3)
    rng = np.random.default_rng(0)
    truth, X = FixedRankTucker((12,) * 4, 3, rng=rng).random_point(), rng.normal(size=(600, 12, 12))
    signal = np.tensordot(X, truth.to_dense(), 2)
    noisy = signal + signal.std() * rng.normal(size=signal.shape)
    yield Task("planted: 12 x 12 from 12 x 12, rank 3, half noise", X, noisy, 100)


def classifications() -> Iterator[Task]:
    digits, serology, pines = load_digits(), load_covid19_serology(), load_indian_pines()
    for count in (150, 900):
        yield Task("digits: 10 classes", digits.images, digits.target, count)
    yield Task("digits: odd or even", digits.images, digits.target % 2, 150)
    status = np.asarray(serology.ticks[0])
    yield Task("serology: 5 outcomes", np.asarray(serology.tensor), status, 300)
    yield Task("serology: died or not", np.asarray(serology.tensor), status == "Deceased", 300)
    patches = np.lib.stride_tricks.sliding_window_view(pines.tensor[..., ::5], (3, 3), (0, 1))
    crops = np.asarray(pines.ticks[0])[1:-1:3, 1:-1:3]  # patches that do not overlap
    chosen = np.isin(crops, [2, 10, 11])
    name = "Indian Pines: 3 crops from 3 x 3 patches"
    yield Task(name, patches[::3, ::3][chosen] / 1000.0, crops[chosen], 200)


def errors(X: Any, new_X: Any, y: Any, new_y: Any) -> list[float]:
    """Relative to predicting the training mean."""
    ours = TuckerRegressor(random_state=0).fit(X, y).predict(new_X)
    ridge = RidgeCV(_strengths(X)).fit(_flat(X), _flat(y))
    theirs = ridge.predict(_flat(new_X)).reshape(new_y.shape)
    spread = np.linalg.norm(new_y - y.mean(axis=0))
    return [float(np.linalg.norm(each - new_y) / spread) for each in (ours, theirs)]


def log_losses(X: Any, new_X: Any, y: Any, new_y: Any) -> list[float]:
    ours = TuckerClassifier(random_state=0).fit(X, y).predict_proba(new_X)
    peer, mean = LogisticRegression(max_iter=5000), X.mean(axis=0)
    search = GridSearchCV(peer, {"C": 1 / _strengths(X)}, scoring="neg_log_loss")
    with threadpool_limits(1):  # at these sizes more threads only wait
        theirs = search.fit(_flat(X - mean), y).predict_proba(_flat(new_X - mean))
    return [log_loss(new_y, each) for each in (ours, theirs)]


def row(task: Task, scores: Callable[..., list[float]], splits: int) -> str:
    options = {"train_size": task.training, "stratify": task.y if scores is log_losses else None}
    parts = (train_test_split(task.X, task.y, random_state=s, **options) for s in range(splits))
    ours, theirs = np.mean([scores(*each) for each in parts], axis=0)
    return f"| {task.name} | {task.training} | {ours:.3f} | {theirs:.3f} | {ours / theirs:.2f} |"


def _strengths(X: Any) -> Any:
    return STRENGTHS * len(X) * X.var(axis=0).mean()


def _flat(array: Any) -> Any:
    return array.reshape(len(array), -1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=3, help="random splits to average over")
    splits = parser.parse_args().splits
    warnings.simplefilter("ignore")
    for heading, tasks, scores in (
        ("relative error | training samples | `TuckerRegressor` | `RidgeCV`", regressions, errors),
        (
            "log loss | training samples | `TuckerClassifier` | logistic",
            classifications,
            log_losses,
        ),
    ):
        print(f"\n| {heading} | ratio |\n|---|---|---|---|---|")
        for task in tasks():
            print(row(task, scores, splits), flush=True)


if __name__ == "__main__":
    main()
