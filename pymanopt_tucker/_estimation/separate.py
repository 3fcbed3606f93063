"""One tensor of a given rank for each class, fitted jointly along a path of ridges."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from .._designs.response.design import ResponseOperator
from .._manifold.fixed_rank import require_step_memory
from .._manifold.frame import Frame
from .._manifold.product import ProductFrame, product_of
from .._problems.measured import MeasuredModel
from .._problems.objective import Objective
from .._problems.penalties import Ridge
from .._problems.profile import has_unbounded_coefficients
from .._problems.separate import SeparateModel
from .._problems.start import start_values
from .._solver.descent import Descent
from .._solver.stopping import Stop
from .._support.arrays import Array, Shape, norm
from .._support.notices import warn
from .._tensors.tucker import TuckerTensor, scaled
from .folds import Folds
from .path import descent_from, ridges
from .result import UNBOUNDED_COEFFICIENTS
from .units import Units
from .validation import Validation

_STEPS, _PATIENCE = 4, 2
_CERTAIN = 1e-4  # a relative loss, below which a weaker ridge only adds confidence
_WEAK = 0.01  # of the loss's typical curvature: a ridge that hides little


class Separate(NamedTuple):
    """The tensors, the covariates' coefficients with a column for each, and how the fit went."""

    tensors: list[TuckerTensor]
    coefficients: Array
    ridge: float
    stop: Stop


def estimate_separately(
    objective: Objective, rank: Shape, ridge: float | None, rng: Any
) -> Separate:
    """For a cost on a vector of responses, with covariates. A ridge of `None` is chosen."""
    assert objective.covariates is not None
    require_step_memory(objective.operator.shape[:-1], rank)
    folds = Folds(objective, np.random.default_rng(rng) if ridge is None else None)
    with objective.operator.threads():
        validation = Validation(objective, folds, lambda _: Units())
        if validation.scales.is_trivial:
            model = _start(objective, rank, Ridge(ridge or 0.0), length=0.0)
            stop: Stop | None = Stop("the zero tensor fits the data", converged=True)
        else:
            model = _chosen(validation, rank) if ridge is None else _at(validation, rank, ridge)
            for _ in (descent := Descent(model)).to_convergence():
                pass
            model, stop = descent.model, descent.stop
        assert stop is not None
        return Separate(
            product_of(model.frame).point,
            objective.covariates.to_coefficients @ model.coordinates,
            model.penalty.strength,
            UNBOUNDED_COEFFICIENTS if has_unbounded_coefficients(objective) else stop,
        )


def _chosen(validation: Validation, rank: Shape) -> MeasuredModel:
    """The fit to all the data under the ridge with the least held-out loss."""
    path, weak = ridges(validation.scales), _WEAK * validation.scales.parabola[0]
    best, failures = None, 0
    for models in zip(*(_walk(objective, rank, path) for objective in validation.objectives)):
        score = validation.score(models)
        gain = 1 - score.loss / (best[0].loss or 1) if best else 1.0
        best = (score, models[-1]) if gain > 0 or not best else best
        failures = 0 if gain > 0.005 else failures + (models[-1].penalty.strength < weak)
        if failures >= _PATIENCE or gain < -0.05 or score.loss < _CERTAIN:
            break
    assert best is not None
    if not validation.beats_the_mean(best[0]):
        warn("The fit predicts no better than the mean of the observations.")
    return best[1]


def _at(validation: Validation, rank: Shape, ridge: float) -> MeasuredModel:
    """Stronger ridges lead up to the given one, past local minima."""
    least = max(ridge, _WEAK * validation.scales.parabola[0])
    path = [each for each in ridges(validation.scales)[::2] if each.strength > least]
    for model in _walk(validation.objectives[-1], rank, [*path, Ridge(ridge)]):  # noqa: B007
        pass
    return model


def _walk(objective: Objective, rank: Shape, path: Sequence[Ridge]) -> Iterator[MeasuredModel]:
    model = _start(objective, rank, path[0])
    for ridge in path:
        yield (model := descent_from(model.under(ridge), 2).roughly(_STEPS))


def _start(objective: Objective, rank: Shape, ridge: Ridge, length: float = 1.0) -> MeasuredModel:
    """Under a strong ridge, each tensor is near the truncated gradient at zero."""
    operator = cast(ResponseOperator, objective.operator)
    values = operator.by_sample(objective.weighted(start_values(objective)))
    size = length * norm(values) / operator.per_sample / (objective.gain + ridge.strength or 1)
    estimates = (
        operator.one_response.spectral(v, rank) for v in values.T.copy() / (norm(values) or 1)
    )
    frame: Any = ProductFrame([Frame(scaled(each, size)) for each in estimates])
    return SeparateModel(replace(objective, penalty=ridge), frame)
