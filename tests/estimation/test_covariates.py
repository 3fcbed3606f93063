"""Scalar covariates beside the tensor."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from planted import KINDS, expand, plant, random_tucker, relative_error
from scipy.optimize import minimize
from scipy.special import expit

import pymanopt_tucker as pt
from pymanopt_tucker._estimators.solvers.profile import ProfiledObjective
from pymanopt_tucker._estimators.solvers.profiled_model import local_model
from pymanopt_tucker._estimators.solvers.softmax import SoftmaxLoss
from pymanopt_tucker._manifolds.tucker_frame import TuckerFrame

GAMMA = np.array([5.0, 0.3, -4.0])


def scalars_for(measurements, rng=1):
    """An intercept, an age, and a column that is confounded with the tensor."""
    noise = np.random.default_rng(rng).standard_normal((2, len(measurements)))
    confounded = noise[1] + measurements / measurements.std()
    return np.column_stack([np.ones(len(measurements)), 50 + 10 * noise[0], confounded])


@pytest.mark.parametrize("rank", ["auto", 2])
@pytest.mark.parametrize("kind", KINDS)
def test_every_design_recovers_the_tensor_and_the_coefficients(kind, rank):
    case = plant(kind, (7, 6, 5), (2, 2, 2))
    Z = scalars_for(case.observations.ravel())
    y = case.observations.ravel() + Z @ GAMMA
    fit = pt.fit(case.design, y, rank, covariates=Z, rng=0)
    assert fit.converged and fit.rank == (2, 2, 2) and case.error(fit.tensor) < 1e-8
    assert fit.coefficients == pytest.approx(GAMMA) and "5, 0.3, -4" in repr(fit)
    assert relative_error(fit.predict(case.design, covariates=Z), y) < 1e-10


LOSSES = {
    "squared": ("squared", lambda p, y: (p - y) ** 2 / 2),
    "logistic": ("logistic", lambda p, y: np.logaddexp(0, p) - y * p),
    "poisson": ("poisson", lambda p, y: np.exp(p) - y * p),
    "huber": (pt.HuberLoss(0.4), lambda p, y: (c := np.clip(p - y, -0.4, 0.4)) * (p - y - c / 2)),
    "own": (soft := lambda p, y: (1 + (p - y) ** 2) ** 0.5, soft),
}


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("name", LOSSES)
def test_at_full_rank_every_loss_reaches_the_minimum_that_scipy_finds(name, width):
    rng, (loss, formula) = np.random.default_rng(0), LOSSES[name]
    X, Z = rng.standard_normal((120, 3, 2)), rng.standard_normal((120, 2)) + np.array([1, 0])
    y = rng.random((120, width)) < expit(X[:, 0, :width] + Z[:, :1] - 1)
    weights = rng.uniform(0, 2, y.shape)

    def cost(x):
        columns = x.reshape(8, width)
        predicted = np.hstack([X.reshape(120, 6), Z]) @ columns
        return (weights * formula(predicted, y)).sum() + 3 * (columns[:6] ** 2).sum() / 2

    best = minimize(cost, np.zeros(8 * width), jac="3-point", tol=1e-9).x.reshape(8, width)
    design = pt.DenseDesign(X) if width == 1 else pt.TensorResponseDesign(X, width)
    rank = [None] * len(design.shape)
    fit = pt.fit(design, y, rank, ridge=3.0, loss=loss, weights=weights, covariates=Z)
    assert fit.converged and relative_error(fit.coefficients, best[6:].squeeze()) < 1e-4
    assert relative_error(fit.tensor.to_dense().reshape(6, width), best[:6]) < 1e-4


@given(st.lists(st.integers(-100, 100), min_size=3, max_size=3), st.floats(-1e8, 1e8))
def test_units_and_origins_do_not_matter(powers, origin):
    case = plant("dense", (4, 3), (2, 2), count=60, noise=0.1)
    Z, units = scalars_for(case.observations), 10.0 ** np.array(powers)
    other = (Z + np.array([0, origin, 0])) * units
    first, second = (
        pt.fit(case.design, case.observations + Z @ GAMMA, 2, ridge=1.0, covariates=each)
        for each in (Z, other)
    )
    assert relative_error(second.tensor, first.tensor) < 1e-5
    assert (second.coefficients * units)[1:] == pytest.approx(first.coefficients[1:], rel=1e-5)


@pytest.mark.parametrize("loss", ["squared", "logistic", SoftmaxLoss(3)])
def test_the_operator_is_the_hessian_with_the_coefficients_eliminated(loss):
    rng = np.random.default_rng(0)
    X, y, Z = rng.standard_normal((40, 4)), np.eye(3)[np.arange(40) % 3], rng.random((40, 2))
    objective = ProfiledObjective.checked(pt.TensorResponseDesign(X, 3), y, loss, rng.random(40))
    point = pt.TuckerTensor(np.eye(3) / 3, *random_tucker((4, 3), (3, 3)).factors)
    model = local_model(objective.beside(Z, "ab"), TuckerFrame(point))
    step = model.frame.constrain(rng.standard_normal(model.frame.size))
    change = X @ model.frame.sketcher.transposed(model.frame.split(step))

    def cost(length):
        moved = model.at(model.frame)
        moved.measurements = model.measurements + length * change.ravel()
        return moved.cost

    assert step @ model.gradient == pytest.approx((cost(1e-5) - cost(-1e-5)) / 2e-5, rel=1e-6)
    second = (cost(1e-3) - 2 * cost(0) + cost(-1e-3)) / 1e-6
    assert step @ model.apply(step) == pytest.approx(second, rel=1e-4)


def test_missing_responses_leave_each_entry_its_own_coefficients():
    rng, truth = np.random.default_rng(0), expand(random_tucker((5, 4, 3), (2, 2, 2)))
    X, Z, gamma = (rng.standard_normal(shape) for shape in [(80, 5), (80, 2), (2, 4, 3)])
    Y, seen = np.tensordot(X, truth, 1) + np.tensordot(Z, gamma, 1), rng.random((80, 4, 3)) < 0.7
    design = pt.TensorResponseDesign(X, (4, 3))
    fit = pt.fit(design, np.where(seen, Y, np.nan), weights=seen, covariates=Z, rng=0)
    assert relative_error(fit.coefficients, gamma) < 1e-8
    assert relative_error(fit.predict(design, covariates=Z), Y) < 1e-8


def test_whole_samples_are_held_out():
    """Each sample has an effect of its own, which single entries held out would give away."""
    rng = np.random.default_rng(0)
    X, Y = rng.standard_normal((20, 40)), np.outer(rng.standard_normal(20), np.ones(30))
    fit = pt.fit(pt.TensorResponseDesign(X, 30), Y + 0.01 * rng.random(Y.shape), rng=0)
    assert fit.held_out_error > 0.8


@pytest.fixture
def case():
    return plant("dense", (4, 3), (2, 2), count=60, noise=0.1)


def test_a_saved_fit_predicts_the_same(case, tmp_path):
    Z = scalars_for(case.observations)
    fit = pt.fit(case.design, case.observations, 2, ridge=1.0, covariates=Z)
    fit.save(tmp_path / "fit.npz")
    ours, loaded = (
        f.predict(case.design, covariates=Z) for f in (fit, pt.load(tmp_path / "fit.npz"))
    )
    np.testing.assert_array_equal(ours, loaded)


def test_a_covariate_that_separates_the_classes_is_reported(case):
    y = np.random.default_rng(0).random(60) < 0.5
    sure = y & (np.arange(60) < 20)
    with pytest.warns(UserWarning, match="no minimum"):
        fit = pt.fit(case.design, y, 1, ridge=1.0, loss="logistic", covariates=sure)
    assert not fit.converged and np.isfinite(fit.coefficients).all()


def test_covariates_that_explain_all_leave_the_zero_tensor(case):
    Z = scalars_for(case.observations)
    fit = pt.fit(case.design, Z @ GAMMA, covariates=Z, rng=0)
    assert fit.tensor.norm() == 0 and fit.coefficients == pytest.approx(GAMMA)


def test_mistakes_are_named(case):
    design, y, Z = case.design, case.observations, scalars_for(case.observations)
    table = pd.DataFrame({"one": 1.0, "age": Z[:, 1], "male": y > 0, "female": y <= 0})
    with pytest.raises(ValueError, match=r"collinear.*'one', column 'male', column 'female' is"):
        pt.fit(design, y, covariates=table)
    with pytest.raises(ValueError, match=r"shape \(60, m\)"):
        pt.fit(design, y, covariates=Z[1:])
    with pytest.raises(ValueError, match="covariates must be finite"):
        pt.fit(design, y, covariates=np.where(Z > 60, np.nan, Z))
    fit = pt.fit(design, y, 1, ridge=1.0, covariates=Z)
    with pytest.raises(ValueError, match="has 3 scalar covariates"):
        fit.predict(design)
    with pytest.raises(ValueError, match="2 columns, but the fit had 3"):
        fit.predict(design, covariates=Z[:, :2])
    with pytest.raises(ValueError, match="fill cannot know"):
        fit.fill(np.zeros((4, 3)))
    with pytest.raises(ValueError, match="made without any"):
        pt.fit(design, y, 1, ridge=1.0).predict(design, covariates=Z)


def test_the_columns_of_a_table_go_by_name_also_after_saving(tmp_path):
    case = plant("dense", (5, 4), (2, 2))
    Z = pd.DataFrame(scalars_for(case.observations), columns=["one", "age", "dose"])
    y = case.observations + Z @ GAMMA
    pt.fit(case.design, y, 2, ridge=0, covariates=Z).save(tmp_path / "fit")
    fit = pt.load(tmp_path / "fit")
    assert relative_error(fit.predict(case.design, covariates=Z.iloc[:, ::-1]), y.values) < 1e-10
    with pytest.raises(ValueError, match="no column 'age'"):
        fit.predict(case.design, covariates=Z.rename(columns={"age": "years"}))


def test_a_site_with_one_sample_leaves_the_fit_blind_to_the_baseline():
    case = plant("dense", (5, 4), (2, 2))
    count, size = len(case.observations), case.observations.std()
    y = case.observations + 0.1 * size * np.random.default_rng(1).standard_normal(count)
    Z = np.eye(4)[np.arange(count).clip(0, 3)]
    low, high = (pt.fit(case.design, y + b, covariates=Z, rng=0) for b in (0, 100 * size))
    assert high.held_out_error == pytest.approx(low.held_out_error) and low.held_out_error < 0.15


def test_a_response_that_one_group_lacks_is_named():
    rng = np.random.default_rng(0)
    design = pt.TensorResponseDesign(rng.standard_normal((40, 3)), (2, 3))
    Z, weights = np.column_stack([np.ones(40), np.arange(40) % 2]), np.ones((40, 2, 3))
    weights[1::2, 1, 2] = 0
    with pytest.warns(UserWarning, match=r"1 of the 6 entries of a response, such as \(1, 2\)"):
        pt.fit(design, rng.standard_normal((40, 2, 3)), 1, ridge=1, weights=weights, covariates=Z)


@pytest.mark.parametrize("treatments", [2, 12])
def test_replicates_of_a_treatment_are_held_out_apart(treatments):
    X = np.eye(treatments)[np.arange(120) % treatments]
    means = np.tensordot(X, expand(random_tucker((treatments, 8, 6), (2, 2, 2))), 1)
    Y = means + 0.5 * means.std() * np.random.default_rng(1).standard_normal(means.shape)
    fit = pt.fit(design := pt.TensorResponseDesign(X, (8, 6)), Y, rng=0)
    averages = np.tensordot(X @ np.linalg.pinv(X), Y, 1)
    assert relative_error(fit.predict(design), means) < 0.8 * relative_error(averages, means)


def test_a_loss_that_falls_without_end_in_the_coefficients_does_not_converge():
    case = plant("entries", (6, 5, 4), (2, 2, 2))
    options = {"ridge": 1.0, "covariates": np.ones((len(case.observations), 1))}
    with pytest.warns(UserWarning, match="no minimum"):
        fit = pt.fit(case.design, case.observations, 2, loss=lambda p, y: -p * y, **options)
    assert not fit.converged
