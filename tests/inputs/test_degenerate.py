"""Problems at the edge of what makes sense still get a finite, correct answer."""

from dataclasses import replace

import numpy as np
import pytest
from entry_points import every_method, every_optimizer, solve
from planted import KINDS, expand, plant, random_tucker, relative_error
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_tucker as pt
from pymanopt_tucker.sklearn import TuckerRegressor

every_design = pytest.mark.parametrize("kind", KINDS)
pytestmark = [
    pytest.mark.filterwarnings("error", "ignore:There are too few observations to hold"),
]


def small(kind):
    return plant(kind, (5, 4, 3), (2, 2, 2), count=400)


@every_method
@every_design
@pytest.mark.parametrize(
    ("shape", "rank"),
    [((3, 2, 2), (3, 2, 2)), ((5, 1, 4), (2, 1, 2)), ((1, 1), (1, 1)), ((6, 5), (2, 2))],
    ids=["full rank", "a mode of size 1", "one entry", "a matrix"],
)
def test_shapes_and_ranks_at_their_limits(method, kind, shape, rank):
    case = plant(kind, shape, rank, count=200)
    estimate, converged = solve(method, case.design, case.observations, rank)
    assert converged
    assert case.error(estimate) < 1e-9


@pytest.mark.parametrize("shape", [(1, 1), (7, 1), (1, 1, 6), (2, 2), (5, 1, 4)])
def test_the_rank_of_a_tiny_array_is_chosen(shape):
    array = expand(random_tucker(shape, [1] * len(shape)))
    for fit in (pt.decompose(array), pt.decompose(array, tolerance=0), pt.complete(array)):
        assert relative_error(fit.tensor, array) < 1e-12


@pytest.mark.parametrize("method", ["gauss-newton", "alternating", "fit"])
@every_design
def test_an_overstated_rank(method, kind):
    case = small(kind)
    estimate, converged = solve(method, case.design, case.observations, 3)
    assert converged
    assert estimate.rank == (3, 3, 3)
    assert case.error(estimate) < 1e-9


@every_method
@every_design
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_zero_or_constant_tensor(method, kind, value):
    case = small(kind)
    observations = case.matrix.sum(axis=1) * value
    estimate, converged = solve(method, case.design, observations, 2 if value == 0 else 1)
    assert converged
    np.testing.assert_allclose(expand(estimate), value, rtol=1e-9)


@pytest.mark.parametrize("rank", ["auto", 2])
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_zero_or_constant_array(rank, value):
    array = np.full((6, 5, 4), value)
    observed = np.random.default_rng(0).random(array.shape) < 0.8
    for fit in (pt.decompose(array, rank), pt.complete(array, rank, observed=observed, rng=0)):
        assert fit.converged
        np.testing.assert_allclose(expand(fit.tensor), value, rtol=1e-9)


def test_constant_targets_or_covariates_leave_the_intercept():
    case = small("dense")
    for covariates, targets in [
        (case.data, np.full(400, 7.0)),
        (0 * case.data + 0.1, case.observations),
    ]:
        estimator = TuckerRegressor(random_state=0).fit(covariates, targets)
        np.testing.assert_allclose(estimator.predict(case.data), targets.mean(), rtol=1e-9)


@pytest.mark.parametrize("method", ["gauss-newton", "fit"])
@pytest.mark.parametrize("value", [0.0, 1e-200])
def test_covariates_that_measure_nothing_are_reported(method, value):
    case = small("dense")
    with pytest.warns(UserWarning, match="measures nothing"):
        estimate, _ = solve(method, pt.DenseDesign(value * case.data), case.observations, 2)
    assert np.isfinite(expand(estimate)).all()


@every_method
@pytest.mark.parametrize(("kind", "design"), [("dense", pt.DenseDesign), ("entries", None)])
def test_repeated_rows_count_as_weights(method, kind, design):
    case = plant(kind, (5, 4, 3), (2, 2, 2), noise=0.05)
    counts = np.arange(len(case.observations)) % 3 + 1
    data, observations = (
        np.repeat(part, counts, axis=0) for part in (case.data, case.observations)
    )
    design = design(data) if design else pt.EntryDesign(data, case.truth.shape)
    repeated, _ = solve(method, design, observations, 2, ridge=0.0)
    weighted, _ = solve("gauss-newton", case.design, case.observations, 2, weights=counts)
    assert relative_error(repeated, weighted) < 1e-4


STARTS = {
    "skewed": lambda s, u, *others: (s / 3, 3 * u @ np.array([[1, 0.1], [0, 1]]), *others),
    "zero core": lambda s, *factors: (0 * s, *factors),
    "repeated column": lambda s, u, *others: (s, u[:, [0, 0]], *others),
    "zero factor": lambda s, u, *others: (s, 0 * u, *others),
    "lower rank": lambda *point: pt.st_hosvd(point, 1),
    "zero array": lambda *point: 0 * expand(point),
}


@every_optimizer
@pytest.mark.parametrize("kind", ["dense", "entries", "identity"])
@pytest.mark.parametrize("start", STARTS)
def test_a_start_that_is_not_on_the_manifold(method, kind, start):
    case = small(kind)
    point = STARTS[start](*case.start())
    estimate, converged = solve(method, case.design, case.observations, 2, start=point)
    assert converged
    assert case.error(estimate) < 1e-9


@pytest.mark.parametrize("method", ["gauss-newton", "factored", "alternating", "fit"])
def test_a_shape_with_more_entries_than_an_integer_counts(method):
    """The data lies in the last corner, where a flat index would overflow."""
    case, shape = plant("entries", (3,) * 6, (1,) * 6, count=600), (1500,) * 6
    design = pt.EntryDesign(case.data + 1497, shape)
    with pytest.warns(UserWarning, match="Nothing is observed|fewer observations"):
        (core, *factors), converged = solve(method, design, case.observations, 1)
    assert converged
    assert case.error((core, *(factor[-3:] for factor in factors))) < 1e-9


@every_method
@pytest.mark.parametrize("by_weight", [False, True])
def test_a_slice_with_no_observation_is_reported_and_harms_no_other(method, by_weight):
    case = small("entries")
    kept = case.data[:, 1] != 2
    rows, terms = (slice(None), {"weights": kept}) if by_weight else (kept, {})
    design = pt.EntryDesign(case.data[rows], case.truth.shape)
    with pytest.warns(UserWarning, match=r"1 of the 4 slices of mode 1 \(index 2\)") as caught:
        estimate, converged = solve(method, design, case.observations[rows], 2, **terms)
    assert [warning.filename.endswith("entry_points.py") for warning in caught] == [True]
    assert converged
    assert np.isfinite(expand(estimate)).all()
    assert relative_error(*(np.delete(expand(x), 2, 1) for x in (estimate, case.truth))) < 1e-9


@every_method
@pytest.mark.parametrize("count", [1, 10])
def test_fewer_observations_than_unknowns_are_reported(method, count):
    case = plant("dense", (5, 4, 3), (2, 2, 2), count=count)
    with pytest.warns(UserWarning) as caught:
        estimate, _ = solve(method, case.design, case.observations, 2, ridge=0.0)
    assert f"fewer observations ({count}) than unknowns (20" in str(caught[0].message)
    np.testing.assert_allclose(case.matrix @ expand(estimate).ravel(), case.observations, atol=1e-9)


def test_compare_on_zero_data():
    case = replace(small("dense"), observations=np.zeros(400))
    optimizers = {
        "RGN": pt.RiemannianGaussNewton(),
        "TR": TrustRegions(),
        "CG": ConjugateGradient(),
    }
    comparison = pt.compare(case.problem(), optimizers)
    assert not any(expand(comparison[name].result.point).any() for name in optimizers)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_zero_data_behind_a_link_has_no_minimum_and_says_so(loss):
    design = pt.IdentityDesign((5, 4, 3))
    with pytest.warns(UserWarning, match="no minimum.*ridge"):
        estimate, converged = solve("gauss-newton", design, np.zeros(60), 2, loss=loss)
    assert not converged
    assert np.isfinite(expand(estimate)).all()
    assert expand(estimate).max() < 0
