"""The manifold of tensor trains, and the problems on it, against full arrays and planted truths."""

import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from planted import expand_train, random_train
from pymanopt.manifolds import Euclidean, Product
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_tucker as pt

Trains = pt.FixedRankTensorTrain
SHAPES = st.lists(st.integers(2, 4), min_size=2, max_size=4).map(tuple)
DESIGNS = ["completion", "regression", "rank-one", "svd"]


def solve(problem, start=None):
    return pt.RiemannianGaussNewton(verbosity=0).run(problem, initial_point=start)


def planted(design, rng=0, **options):
    count = None if design == "svd" else 400
    return pt.planted(design, (5, 4, 6, 5), 2, count, manifold=Trains, rng=rng, **options)


def sample(function, shape, rank, count):
    """A completion problem, and a function that gives a train's error on other entries."""
    seen, unseen = np.random.default_rng(0).integers(shape, size=(2, count, len(shape)))
    problem = pt.EstimationProblem(Trains(shape, rank), pt.EntryDesign(seen, shape), function(seen))
    truth = function(unseen)
    return problem, lambda x: np.linalg.norm(x.entries(unseen) - truth) / np.linalg.norm(truth)


def hessian_gap(problem, point):
    """The Riemannian Hessian against a central difference of the gradient, as full arrays."""
    manifold, step = problem.manifold, 1e-6 * point.norm()
    vector = manifold.random_tangent_vector(point)
    ends = [manifold.retraction(point, t * vector) for t in (step, -step)]
    ahead, behind = (manifold.tangent_to_dense(x, problem.riemannian_gradient(x)) for x in ends)
    expected = manifold.projection(point, (ahead - behind) / (2 * step))
    gap = problem.riemannian_hessian(point, vector) - expected
    return manifold.norm(point, gap) / manifold.norm(point, expected)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(SHAPES, st.integers(1, 3), st.integers(0, 99))
def test_the_tangent_space_is_spanned_by_changes_of_the_cores(shape, rank, seed):
    manifold = Trains(shape, rank, rng=seed)
    point, other = manifold.random_point(), random_train(shape, 2, seed)
    changes = [
        expand_train([*point[:k], unit.reshape(core.shape), *point[k + 1 :]]).ravel()
        for k, core in enumerate(point)
        for unit in np.eye(core.size)
    ]
    basis = scipy.linalg.orth(np.array(changes).T, 1e-10)
    expected = (basis @ (basis.T @ expand_train(other).ravel())).reshape(shape)
    assert manifold.dim == basis.shape[1]
    for form in other, expand_train(other):
        vector = manifold.projection(point, form)
        assert np.allclose(manifold.tangent_to_dense(point, vector), expected)
        assert manifold.norm(point, vector) == pytest.approx(np.linalg.norm(expected))
    end = manifold.retraction(point, vector)
    assert np.allclose(
        expand_train(end), pt.tt_svd(expand_train(point) + expected, rank).to_dense()
    )


def test_a_sparse_array_is_projected_as_its_full_one():
    manifold, matrix = Trains((6, 5), 2, rng=0), scipy.sparse.random(6, 5, 0.3, random_state=0)
    point = manifold.random_point()
    gap = manifold.projection(point, matrix) - manifold.projection(point, matrix.toarray())
    assert manifold.norm(point, gap) < 1e-14


def test_a_geodesic_has_constant_speed_and_a_normal_acceleration():
    manifold = Trains((4, 3, 4, 3), 2, rng=0)
    point = manifold.random_point()
    vector, h = 0.2 * manifold.random_tangent_vector(point), 1e-3
    before, end, after = (manifold.exp(point, t * vector) for t in (1 - h, 1, 1 + h))
    assert after.distance(before) / (2 * h) == pytest.approx(0.2, rel=1e-5)
    acceleration = (after + before - 2 * end) / h**2
    assert manifold.norm(end, manifold.projection(end, acceleration)) < 1e-3 * acceleration.norm()


@pytest.mark.parametrize("design", DESIGNS)
def test_each_design_recovers_a_planted_train(design):
    problem, truth = planted(design, condition=3)
    values = np.linalg.svd(expand_train(truth).reshape(20, 30), compute_uv=False)
    assert values[0] / values[1] == pytest.approx(3)
    assert np.allclose(problem.observations, problem.design.forward(expand_train(truth)))
    result = solve(pickle.loads(pickle.dumps(problem)))
    assert result.converged and result.point.distance(truth) < 1e-12 * truth.norm()


@pytest.mark.parametrize(
    "design, loss",
    [
        ("completion", "logistic"),
        ("completion", lambda predicted, observed: anp.log(anp.cosh(predicted - observed))),
        ("rank-one", "poisson"),
        ("regression", pt.HuberLoss(0.5)),
        ("svd", "squared"),
    ],
)
def test_losses_weights_and_a_ridge(design, loss):
    plain, _ = planted(design)
    manifold, labels = plain.manifold, plain.observations > 0
    weights = np.random.default_rng(0).integers(3, size=len(labels))
    problem = pt.EstimationProblem(
        manifold, plain.design, labels, loss=loss, weights=weights, ridge=0.1
    )
    point = 0.1 * manifold.random_point()
    assert hessian_gap(problem, point) < 1e-5
    vector = manifold.random_tangent_vector(point)
    derivatives = problem.euclidean_gradient(point), problem.euclidean_hessian(point, vector)
    converted = manifold.euclidean_to_riemannian_hessian(point, *derivatives, vector)
    gap = converted - problem.riemannian_hessian(point, vector)
    assert manifold.norm(point, gap) < 1e-9 * manifold.norm(point, converted)
    result = solve(problem)
    assert result.converged and result.gradient_norm * result.point.norm() < 1e-5 * result.cost


@pytest.mark.parametrize("switch", ["PYMANOPT_TUCKER_NO_NUMBA", "PYMANOPT_TUCKER_PREFER_NUMBA"])
def test_a_function_of_twenty_variables(switch, monkeypatch):
    monkeypatch.setenv(switch, "1")
    problem, error = sample(lambda at: np.sin(at.sum(axis=1) / 4), (4,) * 20, 2, 3000)
    result = solve(problem)
    assert result.converged and error(result.point) < 1e-11


@pytest.mark.parametrize("switch", ["PYMANOPT_TUCKER_NO_NUMBA", "PYMANOPT_TUCKER_PREFER_NUMBA"])
def test_uneven_and_repeated_entries_are_rank_one_projections(switch, monkeypatch):
    monkeypatch.setenv(switch, "1")
    rng, shape = np.random.default_rng(0), (300, 2, 7)
    seen = (rng.random((2000, 3)) ** 4 * shape).astype(int)
    units = pt.RankOneDesign([np.eye(size)[column] for size, column in zip(shape, seen.T)])
    manifold, values = Trains(shape, 3, rng=0), rng.standard_normal(len(seen))
    with pytest.warns(UserWarning, match="Nothing is observed"):
        by_entries = pt.EstimationProblem(manifold, pt.EntryDesign(seen, shape), values)
    by_vectors, point = pt.EstimationProblem(manifold, units, values), manifold.random_point()
    vector = manifold.random_tangent_vector(point)
    products = (problem.riemannian_hessian(point, vector) for problem in (by_entries, by_vectors))
    assert all(map(np.allclose, *products))


def test_a_sum_of_forty_variables():
    """Its second direction depends on all the modes, which the padding of a start must allow."""
    problem, error = sample(lambda at: at.sum(axis=1), (3,) * 40, 2, 3000)
    assert error(solve(problem).point) < 1e-11


def test_polynomial_features_at_a_high_order():
    points = np.random.default_rng(0).uniform(-1, 1, (12, 1500))
    design = pt.RankOneDesign([np.polynomial.legendre.legvander(x, 2) for x in points])
    problem = pt.EstimationProblem(Trains(design.shape, 2), design, (points**2).sum(axis=0))
    at_ones = pt.RankOneDesign(np.ones((12, 1, 3)))  # every Legendre polynomial is 1 at 1
    assert at_ones.measure(solve(problem).point) == pytest.approx(12)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_units_do_not_matter(unit):
    plain, truth = planted("completion")
    problem = pt.EstimationProblem(plain.manifold, plain.design, unit * plain.observations)
    assert (solve(problem).point / unit).distance(truth) < 1e-12 * truth.norm()


@pytest.mark.parametrize("factor", [0, 1])
def test_a_start_of_lower_rank_is_left(factor):
    problem, truth = planted("regression")
    assert solve(problem, factor * truth.truncate(1)).point.distance(truth) < 1e-12


def test_every_optimizer_on_every_kind_of_problem():
    built_in, truth = planted("completion")
    manifold, design, observed = built_in.manifold, built_in.design, built_in.observations

    def residuals(*cores):
        return design.measure(pt.TensorTrain(*cores)) - observed

    def by_hand(*cores):
        return anp.sum((anp.einsum("aib,bjc,ckd,dle->ijkl", *cores) - truth.to_dense()) ** 2)

    def by_distance(*cores):
        return pt.TensorTrain(*cores).distance(truth) ** 2

    decorate = pymanopt.function.autograd(manifold)
    own = [pymanopt.Problem(manifold, decorate(cost)) for cost in (by_hand, by_distance)]
    ours = {"RGN": pt.RiemannianGaussNewton(), "L-BFGS": pt.RiemannianLBFGS()}
    optimizers = ours | {"TR": TrustRegions(), "CG": ConjugateGradient()}
    start = truth + manifold.random_point()
    for problem in built_in, pt.LeastSquaresProblem(manifold, residuals), *own:
        runs = pt.compare(problem, optimizers, initial_point=start, truth=truth, target=1e-7)
        assert all(run.errors[-1] <= 1e-7 for run in runs.values())
        assert runs["RGN"].iterations[-1] <= 5
        assert hessian_gap(problem, manifold.random_point()) < 1e-5


def test_a_study_starts_every_optimizer_alike():
    optimizers = {"RGN": pt.RiemannianGaussNewton(), "TR": TrustRegions()}
    study = pt.study(
        lambda rng, design: planted(design, rng),
        optimizers,
        {"design": DESIGNS[:2]},
        repeats=1,
        rng=0,
    )
    pytest.importorskip("pandas")
    assert study.to_frame()["solved"].all()


def test_a_train_in_a_product():
    plain, truth = planted("completion")

    def residuals(*arrays):
        *cores, offset = arrays
        return plain.design.measure(pt.TensorTrain(*cores)) + offset - (plain.observations + 3)

    problem = pt.LeastSquaresProblem(Product([plain.manifold, Euclidean(1)]), residuals)
    train, offset = solve(problem, [plain.continuation_start(), np.zeros(1)]).point
    assert offset == pytest.approx(3) and train.distance(truth) < 1e-10


def test_what_trains_cannot_do_is_refused():
    problem, truth = planted("completion")
    manifold = problem.manifold
    with pytest.raises(TypeError, match="FixedRankTucker"):
        pt.AlternatingMinimization().run(problem)
    with pytest.raises(TypeError, match="Tucker tensors"):
        problem.standard_errors(truth)
    with pytest.raises(TypeError, match="TensorTrain"):
        pt.fit(problem.design, problem.observations, 2, initial=truth)
    with pytest.raises(ValueError, match="another point"):
        manifold.projection(manifold.random_point(), manifold.random_tangent_vector(truth))
    with pytest.raises(ValueError, match="same tensor"):
        solve(pt.LeastSquaresProblem(manifold, lambda *cores: cores[1] - 1))
    with pytest.raises(MemoryError, match="lower rank"):
        Trains((1000,) * 9, 10**6)
    with pytest.raises(ValueError, match="too many entries"):
        shape = (100,) * 200
        seen = np.random.default_rng(0).integers(shape, size=(2000, 200))
        pt.EstimationProblem(Trains(shape, 1), pt.EntryDesign(seen, shape), np.ones(2000))
