"""`TuckerImputer` and `TuckerPCA`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from planted import expand, random_tucker, relative_error
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from tensorly.decomposition import partial_tucker

from pymanopt_tucker.sklearn import TuckerImputer, TuckerPCA

RNG = np.random.default_rng(0)
TRUTH = expand(random_tucker((60, 6, 5), (3, 2, 2)))
TRUTH /= TRUTH.std()
NOISY = TRUTH + 0.1 * RNG.standard_normal(TRUTH.shape)
HOLES = RNG.random(TRUTH.shape) < 0.4


@estimator_checks.parametrize_with_checks([TuckerImputer(), TuckerPCA(), TuckerPCA(2)])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("estimator", [TuckerImputer(1, ridge=0.1), TuckerPCA(2)], ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
    ],
)
def test_column_names(estimator, check):
    check(type(estimator).__name__, estimator)


@pytest.mark.parametrize("rank", ["auto", (3, 2, 2), (2, 2)], ids=str)
def test_new_samples_are_filled_in_their_own_shape(rank):
    holed = np.where(HOLES, np.nan, TRUTH)
    imputer = pickle.loads(pickle.dumps(TuckerImputer(rank, random_state=0).fit(holed[:45])))
    filled = imputer.transform(holed[45:])
    assert relative_error(filled, TRUTH[45:]) < 1e-7 and np.isnan(holed[45:]).any()
    np.testing.assert_equal(filled[~HOLES[45:]], TRUTH[45:][~HOLES[45:]])
    np.testing.assert_equal(imputer.transform(holed[45:].reshape(15, 30)), filled.reshape(15, 30))
    np.testing.assert_equal(imputer.transform(np.ma.masked_array(TRUTH, HOLES)[45:]), filled)


def test_complete_samples_teach_it_how_much_to_shrink():
    rng = np.random.default_rng(0)
    roots = [np.linalg.qr(rng.standard_normal((p, p)))[0] * 0.6 ** np.arange(p) for p in (6, 5)]
    samples = expand((rng.standard_normal((200, 6, 5)), np.eye(200), *roots)).reshape(200, 30)
    holes = rng.random((100, 30)) < 0.6
    holed, covariance = np.where(holes, np.nan, samples[100:]), np.kron(*(r @ r.T for r in roots))
    best = [
        covariance[:, ~h] @ np.linalg.solve(covariance[~h][:, ~h], x[~h])
        for x, h in zip(holed, holes)
    ]
    ours, means, best = (
        relative_error(np.asarray(filled), samples[100:])
        for filled in (
            TuckerImputer(shape=(6, 5), random_state=0).fit(samples[:100]).transform(holed),
            SimpleImputer().fit(samples[:100]).transform(holed),
            best,
        )
    )
    assert ours < 1.25 * best < 0.6 * means


def test_for_vectors_it_is_pca():
    X = NOISY.reshape(60, 30) + 7
    ours, peer = TuckerPCA(4).fit(X), PCA(4, svd_solver="full").fit(X)
    np.testing.assert_allclose(ours.transform(X), peer.transform(X), atol=1e-8)
    np.testing.assert_allclose(ours.explained_variance_, peer.explained_variance_)
    np.testing.assert_allclose(ours.explained_variance_ratio_, peer.explained_variance_ratio_)


def test_it_is_as_good_as_a_partial_tucker_decomposition():
    samples = NOISY + RNG.standard_normal((6, 5))
    model, centred = TuckerPCA((3, 2)).fit(samples), samples - samples.mean(axis=0)
    (core, _), _ = partial_tucker(centred, (3, 2), modes=[1, 2], tol=1e-12)
    explained = model.explained_variance_ratio_.sum()
    assert explained == pytest.approx(np.sum(core**2) / np.sum(centred**2))
    back = model.inverse_transform(model.transform(samples))
    assert np.sum((back - samples) ** 2) / np.sum(centred**2) == pytest.approx(1 - explained)
    assert TuckerPCA().fit(samples).rank_ == (2, 2)


@pytest.mark.parametrize("count", [1, 2, 60])
def test_few_samples_still_give_the_rank_that_was_asked_for(count):
    model = TuckerPCA((None, 1)).fit(NOISY[:count])
    assert model.transform(NOISY).shape == (60, 6)
    np.testing.assert_allclose(model.factors_[0].T @ model.factors_[0], np.eye(6), atol=1e-12)


def test_in_a_pipeline_with_named_columns():
    X = pd.DataFrame(np.where(HOLES, np.nan, NOISY).reshape(60, 30)).add_prefix("pixel ")
    y = TRUTH[:, 0, 0] - TRUTH[:, 3, 2]
    steps = TuckerImputer(3, shape=(6, 5), random_state=0), TuckerPCA(2, shape=(6, 5))
    pipeline = make_pipeline(*steps, LinearRegression()).set_output(transform="pandas")
    assert pipeline.fit(X[:45], y[:45]).score(X[45:], y[45:]) > 0.97
    assert list(pipeline[:2].transform(X).columns) == [f"tuckerpca{k}" for k in range(4)]


@pytest.mark.parametrize(
    ("model", "X", "message"),
    [
        (TuckerPCA((2, 2)), TRUTH.reshape(60, 30), r"fold by shape="),
        (TuckerPCA((7, 2)), TRUTH, r"samples of shape \(6, 5\)"),
        (TuckerPCA(2), np.where(HOLES, np.nan, TRUTH), "NaN"),
        (TuckerImputer(min_value=1, max_value=0), TRUTH, "min_value must be below"),
        (TuckerImputer(max_value=[1, 2]), TRUTH, r"max_value must be one number.*\(6, 5\)"),
        (TuckerImputer(loss="poisson"), TRUTH, "Negative values in data"),
        (TuckerImputer(), TRUTH * np.nan, "Nothing is observed"),
        (TuckerImputer(), np.where(HOLES, np.inf, TRUTH), "infinity"),
    ],
)
def test_a_mistake_is_named_and_leaves_it_unfitted(model, X, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X)
    assert not [name for name in vars(model) if name.endswith("_")]


def test_a_sample_with_little_seen_is_filled_like_the_others():
    iris = load_iris().data
    imputer = TuckerImputer(random_state=0).fit(iris[::2])
    holed = np.where(np.random.default_rng(0).random((75, 4)) < 0.7, np.nan, iris[1::2])
    ours, means = (each.transform(holed) for each in (imputer, SimpleImputer().fit(iris[::2])))
    assert relative_error(ours, iris[1::2]) < relative_error(means, iris[1::2])


def test_a_feature_that_is_never_seen_is_named():
    with pytest.warns(UserWarning, match=r"Nothing is observed.*mode 1 \(index 2\)"):
        TuckerImputer(2, ridge=0.1).fit(np.where(np.arange(6)[:, None] == 2, np.nan, NOISY))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_samples_that_are_matrices_pass_through_a_pipeline_of_tables(library):
    holed = np.where(HOLES, np.nan, NOISY)
    pipeline = make_pipeline(TuckerImputer(2, ridge=0.1, random_state=0), TuckerPCA(2))
    expected = pipeline.fit_transform(holed)
    pipeline.set_output(transform=library)
    for table in (pipeline.fit_transform(holed), pipeline.transform(holed.tolist())):
        assert list(table.columns) == [f"tuckerpca{k}" for k in range(4)]
        np.testing.assert_allclose(table, expected, atol=1e-6)


@pytest.mark.parametrize("upper", [0.5, np.linspace(0, 1, 30), np.linspace(0, 1, 30).reshape(6, 5)])
def test_fills_are_clipped_and_known_values_are_not(upper):
    holed = np.where(HOLES, np.nan, NOISY)
    imputer = TuckerImputer(2, ridge=0.1, random_state=0)
    clipped = imputer.fit_transform(holed).clip(-0.2, np.resize(upper, (6, 5)))
    filled = imputer.set_params(min_value=-0.2, max_value=upper).fit_transform(holed)
    np.testing.assert_equal(filled, np.where(HOLES, clipped, NOISY))


def test_a_time_that_no_sample_has_is_interpolated():
    rng, times = np.random.default_rng(0), np.arange(30) / 5
    patterns = rng.standard_normal((2, 40, 1, 3))
    truth = patterns[0] * np.sin(times)[:, None] + patterns[1] * np.cos(times)[:, None]
    holed = truth + 0.05 * rng.standard_normal(truth.shape)
    holed[:, 11] = np.nan
    imputer = TuckerImputer(random_state=0).fit(holed[:30])
    assert imputer.smooth_ == (1,)
    assert relative_error(imputer.transform(holed[30:])[:, 11], truth[30:, 11]) < 0.1


def test_the_imputer_stops_at_its_time_limit():
    with pytest.warns(UserWarning, match="max_time"):
        imputer = TuckerImputer(max_time=1e-9, random_state=0).fit(NOISY)
    assert np.isfinite(imputer.transform(np.where(HOLES, np.nan, NOISY))).all()
