"""`error` and `explained_variance`, and a mode that is not reduced."""

import numpy as np
import pytest
from planted import KINDS, expand, plant, relative_error
from sklearn.metrics import r2_score

import pymanopt_tucker as pt
from pymanopt_tucker._estimators import accuracy

ARRAY = plant("identity", (9, 8, 7), (2, 2, 2), noise=0.5).observations.reshape(9, 8, 7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_they_are_those_of_the_weighted_predictions(kind, loss):
    case = plant(kind, count=300, noise=0.3)
    observed = abs(case.observations.ravel())
    weights = np.random.default_rng(0).integers(3, size=len(observed))
    given = np.where(weights, observed, np.nan)
    fit = pt.fit(case.design, given, 1, ridge=0.1, loss=loss, weights=weights)
    predicted = fit.predict(case.design)
    assert fit.error == pytest.approx(
        relative_error(*(x.repeat(weights) for x in (predicted, observed)))
    )
    assert fit.explained_variance == pytest.approx(
        r2_score(observed, predicted, sample_weight=weights)
    )
    assert f"{fit.error:.3g}, explained variance {fit.explained_variance:.4g}" in str(fit)


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("is_large", [False, True])
def test_on_a_full_array_nothing_cancels(offset, is_large, monkeypatch):
    monkeypatch.setattr(accuracy, "_LARGE", 0 if is_large else 10**9)
    fit = pt.decompose(ARRAY + offset, 2)
    residual = expand(fit.tensor) - offset - ARRAY
    assert fit.error == pytest.approx(relative_error(fit.tensor, ARRAY + offset), 1e-5)
    assert fit.explained_variance == pytest.approx(1 - np.mean(residual**2) / ARRAY.var(), 1e-5)


@pytest.mark.parametrize("value", [0, 0.3])
def test_constant_data_is_explained(value):
    fit = pt.decompose(np.full((4, 3, 5), value))
    assert fit.error < 1e-15 and fit.explained_variance == 1


def test_array_responses_are_predicted_in_their_shape():
    design = pt.TensorResponseDesign(np.random.default_rng(0).standard_normal((30, 9)), (8, 7))
    responses = design.forward(ARRAY).reshape(30, 8, 7)
    predicted = pt.fit(design, responses, (None,) * 3, ridge=0).predict(design)
    assert predicted.shape == responses.shape and relative_error(predicted, responses) < 1e-8


@pytest.mark.parametrize(
    ("rank", "expected"),
    [((None, 3, 4), (9, 3, 4)), ([None, 2, 3], (6, 2, 3)), ((None, None, 1), (8, 8, 1))],
    ids=str,
)
def test_none_is_as_high_a_rank_as_the_others_allow(rank, expected):
    assert pt.decompose(ARRAY, rank).rank == pt.st_hosvd(ARRAY, rank).rank == expected
    assert pt.FixedRankTucker(ARRAY.shape, rank).rank == expected
