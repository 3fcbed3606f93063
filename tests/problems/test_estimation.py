"""The estimation problem: weights, ridge, starts, shared work and copies."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from planted import KINDS, expand, plant, relative_error

import pymanopt_tucker as pt


def solve(problem):
    return pt.RiemannianGaussNewton(verbosity=0).run(problem).point


@pytest.mark.parametrize("kind", KINDS)
def test_the_spectral_start_has_the_scale_of_the_truth(kind):
    case = plant(kind, (6, 5, 4), (2, 2, 2), count=8000)
    for weights in (None, np.full(case.observations.size, 1e3)):
        start = expand(case.problem(weights=weights).spectral_start())
        best_multiple = np.vdot(start, expand(case.truth)) / np.vdot(start, start)
        assert best_multiple == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kind", ["dense", "entries"])
def test_whole_weights_are_repeats(kind):
    case = plant(kind, noise=0.1)
    weights = np.random.default_rng(1).integers(4, size=len(case.observations))
    rows = np.repeat(np.arange(len(weights)), weights)
    repeated = replace(case, data=case.data[rows], observations=case.observations[rows])
    assert relative_error(solve(case.problem(weights=weights)), solve(repeated.problem())) < 1e-6


def test_at_full_rank_the_answer_is_ridge_regression():
    case = plant("dense", (3, 2, 2), (3, 2, 2), noise=0.5)
    matrix = case.matrix
    expected = np.linalg.solve(matrix.T @ matrix + 40 * np.eye(12), matrix.T @ case.observations)
    assert relative_error(solve(case.problem(ridge=40)), expected.reshape(3, 2, 2)) < 1e-10


class CountingDesign(pt.Design):
    def __init__(self, shape):
        super().__init__(shape, np.prod(shape))
        self.forwards = self.adjoints = 0

    def forward(self, tensor):
        self.forwards += 1
        return tensor.ravel()

    def adjoint(self, values):
        self.adjoints += 1
        return values.reshape(self.shape)


def test_cost_gradient_and_hessian_share_their_work():
    design, manifold = CountingDesign((5, 4, 3)), pt.FixedRankTucker((5, 4, 3), 2, rng=0)
    problem = pt.EstimationProblem(manifold, design, np.arange(60))
    point, design.forwards, design.adjoints = manifold.random_point(), 0, 0
    for _ in range(2):
        problem.cost(point)
        gradient = problem.riemannian_gradient(point)
    assert (design.forwards, design.adjoints) == (1, 1)
    problem.cost(manifold.random_point())  # a rejected trial step
    problem.riemannian_hessian(point, gradient)
    assert (design.forwards, design.adjoints) == (3, 2)


def test_writing_to_a_point_or_a_gradient_does_not_corrupt_the_cache():
    case = plant("entries")
    problem, point = case.problem(), case.start()
    gradient = problem.riemannian_gradient(point)
    kept = gradient[0].copy()
    gradient[0][...] = 0
    assert np.array_equal(problem.riemannian_gradient(point)[0], kept)
    point.core[...] *= 2
    residuals = case.matrix @ expand(point).ravel() - case.observations
    assert problem.cost(point) == pytest.approx(residuals @ residuals / 2)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_used_problem_can_be_copied(kind, clone):
    case = plant(kind, noise=0.1)
    problem, point = case.problem(ridge=0.1), case.start()
    problem.label, cost = "mine", problem.cost(point)
    twin = clone(problem)
    assert (twin.cost(point), twin.label) == (cost, "mine")


def test_the_preconditioner_evens_out_uneven_sampling():
    rng, shape = np.random.default_rng(0), (12, 10, 8)
    case = plant("entries", shape, (2, 2, 2))
    everywhere = np.argwhere(np.ones(shape))
    indices = np.repeat(everywhere, np.where(everywhere[:, 0] == 0, 30, 1), axis=0)
    problem = replace(case, data=indices, observations=case.truth.entries(indices)).problem()
    manifold, point = problem.manifold, case.truth
    vector = manifold.projection(point, rng.standard_normal(shape))

    def alignment(image):
        return manifold.inner_product(point, vector, image) / manifold.norm(point, image)

    image = problem.riemannian_hessian(point, vector)
    assert alignment(problem.preconditioner(point, image)) > 1.5 * alignment(image)
    forward = manifold.inner_product(point, problem.preconditioner(point, image), vector)
    backward = manifold.inner_product(point, image, problem.preconditioner(point, vector))
    assert forward == pytest.approx(backward)


def test_a_design_of_another_shape_is_refused():
    case = plant("entries")
    with pytest.raises(ValueError, match=r"\(8, 7, 6\).*\(8, 7, 7\)"):
        pt.EstimationProblem(pt.FixedRankTucker((8, 7, 7), 2), case.design, case.observations)


def test_a_problem_shows_its_data_and_keeps_it_from_change():
    case = plant("identity")
    design, manifold = case.design, case.problem().manifold
    weights = np.random.default_rng(0).random(case.truth.shape)
    problem = pt.EstimationProblem(manifold, design, case.observations, weights=weights, ridge=2)
    assert problem.design is design and problem.ridge == 2 and case.problem().weights is None
    for shown, given in (problem.observations, case.observations), (problem.weights, weights):
        np.testing.assert_array_equal(shown, given.ravel())
        assert given.flags.writeable and not shown.flags.writeable
    for name in "design", "observations", "weights", "ridge":
        with pytest.raises(AttributeError):
            setattr(problem, name, None)
