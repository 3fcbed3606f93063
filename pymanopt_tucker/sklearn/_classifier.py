"""Classification of arrays."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from .._estimators.estimate import is_auto
from .._estimators.result import Estimate
from .._estimators.solvers.per_class import tensors_of_classes
from .._estimators.solvers.softmax import SoftmaxLoss
from .._solver.stopping import Stop
from .._support.arrays import Array, Shape
from .._support.notices import warn
from .._tensors.ranks import as_rank, feasible_rank
from .._tensors.tucker import TuckerTensor
from ._base import all_or_nothing, unmasked
from ._linear import LinearModel, Samples


class _Models(NamedTuple):
    """The tensor of each model, the covariates' coefficients, and how their joint fit went."""

    tensors: list[TuckerTensor]
    coefficients: Array
    stop: Stop
    ridge: float = 0.0
    smooth: Shape = ()
    held_out_error: float | None = None

    @classmethod
    def of(cls, fit: Estimate, tensors: list[TuckerTensor]) -> "_Models":
        assert fit.coefficients is not None
        return cls(tensors, fit.coefficients, fit.stop, fit.ridge, fit.smooth, fit.held_out_error)


class TuckerClassifier(ClassifierMixin, LinearModel):
    """Logistic regression on arrays, with coefficients of low Tucker rank.

    It takes `X` as `TuckerRegressor` does. Two classes need one model. More get one model each, and
    are fitted jointly under the softmax.

    Args:
        rank: One integer per mode, one for all modes, or `"auto"` to choose by held-out loss. With
            `"auto"` the classes share their factors, and with a given rank each has its own.
        ridge: The weight of ½‖coef‖² beside the sum of the losses, or `"auto"`.
        smooth: The ordered modes of a sample, as for `fit`. `"auto"` never takes flat features.
        max_time: As for `fit`.
        shape: How flat rows fold, in C order. Without it, they get plain logistic regression.
        n_scalars: How many last columns of flat rows are scalar covariates, with no penalty.
        random_state: Seeds the held-out splits: an integer, a `RandomState` or a `Generator`.

    Attributes:
        classes_: The sorted labels that have any weight, or all of them if only one has.
        coef_: The coefficients, of shape `(n_models, *shape_)`.
        intercept_: The intercept of each model.
        scalar_coef_: The scalars' coefficients, of shape `(n_models, n_scalars)`.
        tensor_: Each model's coefficients as a `TuckerTensor`.
        rank_: Each model's rank.
        ridge_: Each model's ridge.
        smooth_: The modes of a sample that were taken as smooth.
        held_out_error_: As `Fit.held_out_error`.
        converged_: Whether the fit converged.
        shape_: The shape of one sample.
    """

    @all_or_nothing
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "TuckerClassifier":
        """Estimate the coefficients. An integer weight counts as that many copies of a sample."""
        samples = self._training_data(X, y, sample_weight, arrays=False)
        y, weights = samples.y, samples.weights
        check_classification_targets(y)
        classes = np.unique(y if weights is None else y[weights > 0])
        if len(classes) == 1:
            classes, mean = np.unique(y), np.zeros(self._tensor_shape())
            models = _constant(classes, samples, mean.shape, self.n_scalars)
        elif len(classes) == 2:
            models, mean = self._of_two_classes(samples._replace(y=y == classes[1]))
        else:
            models, mean = self._of_many_classes(samples._replace(y=y[:, None] == classes))
        coef = np.array([tensor.to_dense().reshape(self.shape_) for tensor in models.tensors])
        self._adopt(coef, models.coefficients, mean, models.stop)
        self.classes_, self.tensor_ = classes, models.tensors
        self.rank_ = [tensor.rank for tensor in models.tensors]
        self.ridge_ = np.full(len(models.tensors), models.ridge)
        self.smooth_, self.held_out_error_ = models.smooth, models.held_out_error
        return self

    def _of_two_classes(self, samples: Samples) -> tuple[_Models, Array]:
        """Return the one model of the log-odds, and the mean sample."""
        shape = self._tensor_shape()
        objective, mean = self._objective(samples, "logistic", shape)
        fit = self._estimate(objective, self.rank, samples.seed, range(len(shape)))
        return _Models.of(fit, [fit.tensor]), mean

    def _of_many_classes(self, samples: Samples) -> tuple[_Models, Array]:
        """Return a model for each column of indicators, and the mean sample.

        They are one tensor, whose last mode is that of the classes. A given rank holds for each
        class by itself, and so does rank 1 for flat features.
        """
        shape = self._tensor_shape()
        objective, mean = self._objective(samples, SoftmaxLoss(samples.y.shape[1]), shape)
        rank = None
        if not is_auto(self.rank) or len(self.shape_) == 1:
            rank = as_rank(1 if is_auto(self.rank) else self.rank, shape)
        fit = self._estimate(objective, "auto", samples.seed, range(len(shape)), class_rank=rank)
        rank = rank or feasible_rank(fit.tensor.rank[:-1], shape)
        models = _Models.of(fit, tensors_of_classes(fit.tensor, rank))
        shared = models.coefficients.mean(axis=1, keepdims=True)  # the softmax ignores it
        return models._replace(coefficients=models.coefficients - shared), mean

    def decision_function(self, X: Any) -> Array:
        """Log-odds: of the second of two classes, or else of each class against the rest."""
        scores = self._scores(X)
        if len(self.classes_) == 2:
            return scores[:, 0]
        rests = [logsumexp(np.delete(scores, at, axis=1), axis=1) for at in range(scores.shape[1])]
        return scores - np.column_stack(rests)

    def predict(self, X: Any) -> Array:
        """The most probable label of each sample."""
        best = self._logits(X).argmax(axis=1)
        return self.classes_[best]

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of `predict_proba`, finite however sure the model is."""
        return log_softmax(self._logits(X), axis=1)

    def predict_proba(self, X: Any) -> Array:
        """The probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the labels that are predicted correctly."""
        return super().score(X, unmasked(y, "y"), unmasked(sample_weight, "sample_weight"))

    def _logits(self, X: Any) -> Array:
        scores = self._scores(X)
        if len(self.classes_) == 2:
            return np.hstack([0 * scores, scores])
        return scores


def _constant(classes: Array, samples: Samples, shape: Shape, n_scalars: int) -> _Models:
    """Return models that ignore `X`, for data in which only one class has any weight.

    A bootstrap sample can miss a rare class, and one such sample must not fail a whole ensemble.
    Each class gets its weight plus one (Laplace's rule), which keeps the log-odds finite.
    """
    if len(classes) == 1 or samples.weights is None:
        raise ValueError(
            f"A classifier needs at least 2 classes, but y has 1 class: {classes.tolist()[0]!r}."
        )
    scores = np.log1p(samples.weights @ (samples.y[:, None] == classes))
    (only,) = classes[scores > 0].tolist()
    warn(f"Only the class {only!r} has any weight, so it is always predicted.")
    intercepts = np.diff(scores) if len(classes) == 2 else scores - scores.mean()
    zero = TuckerTensor(np.zeros((1,) * len(shape)), *(np.eye(size, 1) for size in shape))
    coefficients = np.vstack([intercepts, np.zeros((n_scalars, len(intercepts)))])
    stop = Stop("only one class has any weight", converged=True)
    return _Models([zero] * len(intercepts), coefficients, stop)
