"""The scikit-learn estimators."""

import itertools
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from planted import expand, plant, random_tucker, relative_error
from scipy.special import expit, logit, softmax
from sklearn.datasets import load_iris
from sklearn.ensemble import BaggingClassifier
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning, NotFittedError
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, get_tags
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import pymanopt_tucker as pt
from pymanopt_tucker.sklearn import TuckerClassifier, TuckerRegressor

SHAPE = (4, 3)
TIGHT = {"solver": "newton-cholesky", "tol": 1e-12}


@pytest.fixture
def case():
    return plant("dense", SHAPE, (2, 2), count=150, noise=0.3)


@pytest.fixture
def weights():
    return np.random.default_rng(1).uniform(0, 2, 150)


@parametrize_with_checks([TuckerRegressor(), TuckerClassifier(ridge=1.0)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        "check_sample_weight_equivalence_on_dense_data",
        "check_fit_idempotent",
        "check_fit2d_1sample",
        "check_fit2d_1feature",
        "check_classifiers_one_label",
    ],
)
def test_the_checks_that_tuning_could_fail_hold_for_the_default_classifier(check):
    """Its ten folds would make all the checks, with their hundreds of fits, take minutes."""
    getattr(estimator_checks, check)("TuckerClassifier", TuckerClassifier(random_state=0))


@pytest.mark.parametrize("kind", [TuckerRegressor, TuckerClassifier])
def test_column_names(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind(ridge=1.0))


@pytest.mark.parametrize("options", [{}, {"shape": SHAPE, "rank": 3}], ids=["flat", "full rank"])
def test_without_a_constraint_on_the_rank_it_is_ridge_regression(case, weights, options):
    X, y = case.matrix + 100, case.observations - 7
    model = TuckerRegressor(ridge=20.0, **options).fit(X, y, weights)
    peer = Ridge(alpha=20.0).fit(X, y, weights)
    assert model.coef_.shape == options.get("shape", (12,))
    assert relative_error(model.coef_.ravel(), peer.coef_) < 1e-8
    assert model.intercept_ == pytest.approx(peer.intercept_)


def test_one_weight_stands_for_all(case):
    model = TuckerRegressor(ridge=20.0).fit(case.matrix, case.observations, 2.0)
    assert relative_error(model.coef_, Ridge(10.0).fit(case.matrix, case.observations).coef_) < 1e-8


def test_at_full_rank_it_is_poisson_regression(case, weights):
    y = np.random.default_rng(0).poisson(np.exp(1 + case.observations / 3))
    model = TuckerRegressor(3, ridge=5.0, loss="poisson").fit(case.data + 1, y, weights)
    peer = PoissonRegressor(alpha=5 / weights.sum(), **TIGHT).fit(case.matrix + 1, y, weights)
    assert relative_error(model.predict(case.data), peer.predict(case.matrix)) < 1e-6


def test_at_full_rank_it_is_logistic_regression(case, weights):
    y = np.where(case.observations > 0.5, "yes", "no")
    model = TuckerClassifier(3, ridge=4.0).fit(case.data + 1, y, weights)
    peer = LogisticRegression(C=1 / 4, **TIGHT).fit(case.matrix + 1, y, weights)
    assert model.coef_.shape == (1, *SHAPE)
    assert relative_error(model.predict_proba(case.data), peer.predict_proba(case.matrix)) < 1e-6
    assert model.predict(case.data).tolist() == peer.predict(case.matrix).tolist()


def three_classes(case):
    return np.array(["low", "middle", "high"])[np.digitize(case.observations, [-1, 1])]


@pytest.mark.parametrize("options", [{}, {"shape": SHAPE, "rank": 3}], ids=["flat", "full rank"])
def test_at_full_rank_more_classes_are_multinomial_regression(case, weights, options):
    X, y = case.matrix + 1, three_classes(case)
    model = TuckerClassifier(ridge=4.0, **options).fit(X, y, weights)
    peer = LogisticRegression(C=1 / 4, **TIGHT).fit(X, y, weights)
    expected = peer.predict_proba(X)
    assert relative_error(model.predict_proba(X), expected) < 1e-6
    assert relative_error(model.coef_.reshape(3, -1), peer.coef_) < 1e-6
    assert relative_error(model.decision_function(X), logit(expected)) < 1e-6
    assert np.isfinite(model.predict_log_proba(1e6 * X)).all()
    assert model.rank_ == [(3, 3) if options else (1, 1)] * 3 and model.ridge_.tolist() == [4] * 3


@pytest.mark.parametrize("rank", ["auto", 1])
def test_classes_share_factors_only_if_the_rank_is_chosen(rank):
    rng = np.random.default_rng(0)
    truth = np.einsum("ki,kj->kij", *rng.standard_normal((2, 3, 4)))
    X = rng.standard_normal((12_000, 4, 4))
    odds = np.tensordot(X, truth, ([1, 2], [1, 2])) + np.array([1, 0, -1])
    y = (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)
    model = TuckerClassifier(rank, random_state=0).fit(X[:10_000], y[:10_000])
    assert abs(model.predict_proba(X[10_000:]) - softmax(odds[10_000:], axis=1)).mean() < 0.01
    assert model.converged_ and model.intercept_.shape == model.ridge_.shape == (3,)
    for tensor, own_rank, coef in zip(model.tensor_, model.rank_, model.coef_, strict=True):
        assert relative_error(tensor, coef) < 1e-12
        assert tensor.rank == own_rank and (own_rank == (1, 1)) == (rank == 1)


def test_a_class_of_one_sample_does_not_sway_the_ridge(case):
    y = three_classes(case)
    usual = TuckerClassifier(random_state=0).fit(case.matrix[:60], y[:60])
    y[0] = "lone"
    model = TuckerClassifier(random_state=0).fit(case.matrix[:60], y[:60])
    assert model.converged_ and 0.1 < model.ridge_[0] / usual.ridge_[0] < 10


def test_array_responses_at_full_rank_are_ridge_regression(case, weights):
    rng = np.random.default_rng(0)
    Y = np.tensordot(case.data, rng.standard_normal((*SHAPE, 2, 5)), 2) + rng.random((150, 2, 5))
    model = TuckerRegressor([None] * 4, ridge=20.0).fit(case.data + 3, Y, weights)
    peer = Ridge(alpha=20.0).fit(case.matrix + 3, Y.reshape(150, 10), weights)
    assert relative_error(model.coef_, peer.coef_.reshape(2, 5, *SHAPE)) < 1e-7
    assert relative_error(model.intercept_, peer.intercept_.reshape(2, 5)) < 1e-7
    assert model.score(case.data, Y) == pytest.approx(peer.score(case.matrix, Y.reshape(150, 10)))


@pytest.mark.parametrize("rank", ["auto", (2, 3, 2, 1)])
def test_array_responses_have_their_modes_first(case, rank):
    truth, intercept = expand(random_tucker((3, 5, *SHAPE), (2, 3, 2, 1))), np.eye(3, 5)
    Y = np.tensordot(case.data + 2, truth, ([1, 2], [2, 3])) + intercept
    model = TuckerRegressor(rank, random_state=0).fit(case.data + 2, Y)
    assert model.rank_ == (2, 3, 2, 1) and relative_error(model.tensor_, truth) < 1e-9
    assert relative_error(model.intercept_, intercept) < 1e-8
    assert relative_error(model.predict(case.data + 2), Y) < 1e-9


def test_a_column_of_targets_is_a_vector(case):
    with pytest.warns(DataConversionWarning):
        model = TuckerRegressor(1, ridge=1.0).fit(case.data, case.observations[:, None])
    assert model.coef_.shape == SHAPE and model.predict(case.data).shape == (150,)


def with_scalars(case):
    scalars = np.random.default_rng(2).standard_normal((150, 2)) + case.matrix[:, :2]
    return np.hstack([case.matrix, scalars]), scalars


@pytest.mark.parametrize("held_as", [np.asarray, pd.DataFrame, da.from_array, zarr.array])
def test_scalars_are_found_in_any_container(case, held_as):
    X, scalars = with_scalars(case)
    y = case.matrix @ expand(case.truth).ravel() + scalars @ [3, -1] + 8
    model = TuckerRegressor(2, ridge=0, shape=SHAPE, n_scalars=2).fit(held_as(X), y)
    assert model.scalar_coef_ == pytest.approx([3, -1]) and model.intercept_ == pytest.approx(8)
    assert model.n_features_in_ == 14 and relative_error(model.predict(held_as(X)), y) < 1e-9


@pytest.mark.parametrize("classes", [2, 3])
def test_the_classifier_does_not_penalize_scalars(case, classes):
    X, scalars = with_scalars(case)
    y = np.digitize(case.observations + 2 * scalars[:, 0], [-1, 1][: classes - 1])
    model = TuckerClassifier(3, ridge=30.0, shape=SHAPE, n_scalars=2).fit(X, y)
    units = np.append(np.ones(12), [1e4, 1e4])  # in which a penalty does not reach them
    peer = LogisticRegression(C=1 / 30, **TIGHT).fit(X * units, y)
    assert relative_error(model.scalar_coef_, 1e4 * peer.coef_[:, 12:]) < 1e-5
    assert relative_error(model.predict_proba(X), peer.predict_proba(X * units)) < 1e-5


def test_bad_scalars_are_named(case):
    (X, _), y = with_scalars(case), case.observations
    model = TuckerRegressor(1, ridge=1.0, shape=SHAPE, n_scalars=2)
    for wrong in (case.data, case.matrix):
        with pytest.raises(ValueError, match="12 features of a sample and then 2 scalars"):
            model.fit(wrong, y)
        with pytest.raises(ValueError, match="expecting 14 features"):
            model.fit(X, y).predict(wrong)
    X[:, 13] = 5
    with pytest.raises(ValueError, match=r"collinear.*the intercept, column 13 of X is"):
        model.fit(X, y)


def test_a_class_without_weight_is_left_out(case):
    y = np.digitize(case.observations, [-1, 1])
    model = TuckerClassifier(1, ridge=4.0).fit(case.data, y, y != 1)
    assert model.classes_.tolist() == [0, 2]
    with pytest.raises(ValueError, match="1 class: 1"):
        model.fit(case.data[y == 1], y[y == 1])


@pytest.mark.parametrize("edges", [[0], [-1, 1]], ids=["two classes", "three classes"])
def test_the_only_class_with_weight_is_always_predicted(case, edges):
    y = np.digitize(case.observations, edges)
    with pytest.warns(UserWarning, match="Only the class 1 has any weight"):
        model = TuckerClassifier(1, ridge=4.0).fit(case.data, y, y == 1)
    assert (model.predict(case.data) == 1).all() and model.classes_.tolist() == sorted(set(y))
    count = (y == 1).sum()
    assert np.allclose(model.predict_proba(case.data)[:, 1], (count + 1) / (count + 1 + len(edges)))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_bagging_with_a_rare_class(case):
    rows, y = case.data.reshape(150, 12), np.arange(150) < 1
    bagged = BaggingClassifier(TuckerClassifier(1, ridge=1.0, shape=SHAPE), 6, random_state=0)
    bagged.fit(rows, y)
    assert any(not model.coef_.any() for model in bagged.estimators_)
    assert np.isfinite(bagged.decision_function(rows)).all() and bagged.score(rows, y) > 0.98


def test_the_held_out_error_is_shown(case):
    model = TuckerRegressor(random_state=0).fit(case.data, case.observations)
    fitted_error = np.sqrt(1 - model.score(case.data, case.observations))
    assert model.held_out_error_ == pytest.approx(fitted_error, rel=0.3)
    assert TuckerRegressor(2, ridge=0.1).fit(case.data, case.observations).held_out_error_ is None
    assert 0 < TuckerClassifier().fit(case.data, case.observations > 0).held_out_error_ < 1


def test_tags_say_that_counts_are_not_negative():
    assert get_tags(TuckerRegressor(loss="poisson")).target_tags.positive_only
    assert not get_tags(TuckerRegressor(loss="misspelt")).target_tags.positive_only


def test_the_defaults_recover_rank_coefficients_and_intercept():
    case = plant("dense", (6, 5, 4), (2, 3, 2))
    truth, X = expand(case.truth), case.data + 1000
    model = TuckerRegressor(random_state=0).fit(X, np.tensordot(X, truth, 3) + 50)
    assert model.rank_ == (2, 3, 2) and model.converged_
    assert case.error(model.coef_) < 1e-9 and case.error(model.tensor_) < 1e-9
    assert model.intercept_ == pytest.approx(50, abs=1e-5)


def test_the_default_classifier_beats_one_that_ignores_the_shape():
    case = plant("dense", (12, 12), (1, 1), count=2300)
    odds = 4 * case.observations / case.observations.std()
    y = np.random.default_rng(0).random(2300) < expit(odds)
    model = TuckerClassifier(random_state=0).fit(case.data[:300], y[:300])
    peers = [LogisticRegression(C=c).fit(case.matrix[:300], y[:300]) for c in (0.01, 0.1, 1)]
    best = max(peer.score(case.matrix[300:], y[300:]) for peer in peers)
    assert model.score(case.data[300:], y[300:]) > best + 0.05


def test_the_huber_loss_resists_outliers():
    case = plant("dense", SHAPE, (2, 2), count=300, noise=0.01)
    y = case.observations + 100 * (np.arange(300) % 20 == 0)
    errors = [
        case.error(TuckerRegressor(2, ridge=0, loss=loss).fit(case.data, y).coef_)
        for loss in (pt.HuberLoss(0.05), "squared")
    ]
    assert errors[0] < 0.01 and errors[1] > 0.3


def test_a_grid_search_over_a_pipeline_of_data_frames():
    case = plant("dense", (6, 5), (2, 2), noise=0.01)
    frame = pd.DataFrame(case.matrix + 5).add_prefix("pixel")
    scaler = StandardScaler(with_std=False).set_output(transform="pandas")
    pipeline = make_pipeline(scaler, TuckerRegressor(ridge=0, shape=(6, 5)))
    search = GridSearchCV(pipeline, {"tuckerregressor__rank": [1, 2]}, cv=2)
    model = search.fit(frame, pd.Series(case.observations)).best_estimator_[-1]
    assert model.rank_ == (2, 2) and case.error(model.coef_) < 0.02
    assert model.feature_names_in_.tolist() == frame.columns.tolist()


@pytest.mark.parametrize(
    "held_as",
    [
        lambda x: x.tolist(),
        np.asfortranarray,
        np.ma.asarray,
        xarray.DataArray,
        lambda x: x.reshape(150, 12),
        lambda x: da.from_array(x.reshape(150, 12), (80, 5)),
        lambda x: xarray.DataArray(x).chunk({"dim_1": 2}),
        lambda x: da.from_array(x.reshape(150, 12), (80, 12))[da.ones(150, dtype=bool, chunks=80)],
    ],
)
def test_covariates_as_people_hold_them(case, held_as):
    expected, model = (
        TuckerRegressor(1, ridge=1.0, shape=SHAPE, random_state=0).fit(X, case.observations)
        for X in (case.data, held_as(case.data))
    )
    assert relative_error(model.predict(held_as(case.data)), expected.predict(case.data)) < 1e-6


def test_dask_covariates_are_never_gathered(case, monkeypatch):
    monkeypatch.setattr(da.Array, "__array__", lambda *_, **__: pytest.fail("gathered"))
    X = da.from_array(case.data, (80, 2, 3))
    model = TuckerRegressor(2, ridge=1.0).fit(X, case.observations)
    assert model.score(X, case.observations) > 0.8


def test_covariates_are_neither_copied_nor_kept(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # each thread has a chunk of its own
    y = np.arange(500) % 250
    X = np.repeat(y.astype(np.uint8)[:, None], 40**3, axis=1)
    tracemalloc.start()
    model = TuckerRegressor(1, ridge=1e11, shape=(40, 40, 40), random_state=0).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes and len(pickle.dumps(model)) < 2 * model.coef_.nbytes


@pytest.mark.parametrize("count", [30, 47, 100])
@pytest.mark.parametrize("ignored", [0, 5])
def test_constant_data_gives_the_mean(count, ignored):
    X, y = np.full((count, *SHAPE), 0.1), np.random.default_rng(0).random(count)
    X[:ignored] = 3
    model = TuckerRegressor(random_state=0).fit(X, y, np.arange(count) >= ignored)
    assert model.predict(np.ones((1, *SHAPE))) == pytest.approx(y[ignored:].mean())


@pytest.mark.parametrize("seed", [int, np.random.RandomState, np.random.default_rng])
def test_one_seed_gives_the_same_bits(seed):
    case = plant("dense", SHAPE, (2, 2), count=10_000, noise=0.3)
    first, second, other = (
        TuckerRegressor(2, random_state=seed(number)).fit(case.data, case.observations)
        for number in (3, 3, 4)
    )
    np.testing.assert_array_equal(first.coef_, second.coef_)
    assert first.held_out_error_ == second.held_out_error_ != other.held_out_error_


def test_separable_classes_without_a_ridge_do_not_converge():
    case = plant("dense", SHAPE, (1, 1), count=60)
    with pytest.warns(ConvergenceWarning, match="ridge") as caught:
        model = TuckerClassifier(1, ridge=0).fit(case.data, case.observations > 0)
    assert [warning.filename for warning in caught] == [__file__]
    assert not model.converged_ and np.isfinite(model.coef_).all()


def test_an_interrupted_fit_leaves_no_model(case):
    calls, last = itertools.count(), np.inf

    def loss(predicted, observed):
        if next(calls) == last:
            raise KeyboardInterrupt
        return (predicted - observed) ** 2

    model = TuckerRegressor(1, ridge=1.0, loss=loss).fit(case.data, case.observations)
    last = next(calls) * 7 // 4  # three quarters through a second fit
    with pytest.raises(KeyboardInterrupt):
        model.fit(case.data, case.observations)
    with pytest.raises(NotFittedError):
        model.predict(case.data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 2}, r"12 flat features.*shape="),
        ({"shape": (5, 3)}, r"15 features, but those of X have shape \(12,\)"),
        ({"shape": SHAPE, "rank": 4}, "rank of mode 1"),
        ({"rank": "best"}, "rank must be 'auto'"),
        ({"random_state": "a"}, "random_state must be"),
        ({"n_scalars": -1}, "n_scalars must be"),
        ({"ridge": -1}, "ridge must be"),
        ({"loss": "hinge"}, "Unknown loss"),
        ({"loss": "poisson"}, "needs counts"),
    ],
)
def test_bad_options_are_named_before_the_covariates_are_read(case, options, message):
    unreadable = da.zeros((150, 12)).map_blocks(lambda _: 1 / 0, meta=np.empty((0, 0)))
    with pytest.raises(ValueError, match=message):
        TuckerRegressor(**options).fit(unreadable, case.observations)


@pytest.mark.parametrize("kind", [TuckerRegressor, TuckerClassifier])
@pytest.mark.parametrize("fault", ["X", "y", "option"])
def test_a_fit_that_fails_leaves_no_fitted_attribute(case, kind, fault):
    X, y = pd.DataFrame(case.matrix).add_prefix("x"), case.observations > 0
    model = kind(1, ridge=1.0, shape=SHAPE).fit(X, y)
    model.set_params(ridge=-1 if fault == "option" else 1.0)
    with pytest.raises(ValueError):
        model.fit(X.mask(X > 2) if fault == "X" else X, y[1:] if fault == "y" else y)
    assert [name for name in vars(model) if name.endswith("_")] == []


def test_bad_data_is_named(case):
    model, X, y = TuckerRegressor(1, ridge=1.0), case.data, case.observations
    for masked in (np.ma.masked_greater(X, 2), list(np.ma.masked_greater(X, 2))):
        with pytest.raises(ValueError, match="X has masked"):
            model.fit(masked, y)
    with pytest.raises(ValueError, match="row 23 holds NaN, masked"):
        model.fit(da.ma.masked_equal(da.from_array(X, 50), X[23, 1, 1]), y)
    with pytest.raises(ValueError, match="y has masked"):
        model.fit(X, np.ma.masked_greater(y, 1))
    with pytest.raises(ValueError, match="must not be negative"):
        model.fit(X, y, -np.ones(150))
    with pytest.raises(ValueError, match=r"shape \(4, 3\).*shape \(3, 4\)"):
        model.fit(X, y).predict(X.swapaxes(1, 2))


def test_a_loss_with_a_bounded_slope_finds_a_distant_intercept():
    case = plant("dense", SHAPE, (2, 2), count=80)
    model = TuckerRegressor(2, ridge=0, loss=lambda p, o: (1 + (p - o) ** 2) ** 0.5)
    model.fit(case.data, case.observations + 1000)
    assert model.intercept_ == pytest.approx(1000) and case.error(model.coef_) < 1e-6


def test_one_separable_class_among_several_is_no_convergence():
    with pytest.warns(ConvergenceWarning, match="separable"):
        assert not TuckerClassifier(ridge=0).fit(*load_iris(return_X_y=True)).converged_
