"""Runs on a wrong gradient or an unbounded cost say so, and runs on sound problems do not."""

import autograd.numpy as anp
import numpy as np
import pytest
from costs import autograd_problem, by_hand, matrix_gradient, matrix_hessian, solve, spoiled
from planted import expand, plant, relative_error
from pymanopt.manifolds import Euclidean, Product

import pymanopt_tucker as pt
from pymanopt_tucker._manifolds.points import frame_at
from pymanopt_tucker._problems.own_costs.plain import PlainModel
from pymanopt_tucker._solver import descent
from pymanopt_tucker._solver.stopping import Occasion

CASE = plant("entries", (6, 5, 4), (2, 2, 2))
FULL = expand(CASE.truth)
NAMES = ["the core", "the factor of mode 0", "the factor of mode 1"]


def on_tucker(cost):
    return autograd_problem(CASE.problem().manifold, lambda *x: cost(pt.TuckerTensor(*x)))


def residuals(tensor):
    return tensor.entries(CASE.data) - CASE.observations


@pytest.mark.parametrize("kind", [pt.RiemannianGaussNewton, pt.FactoredGradientDescent])
@pytest.mark.parametrize("factor", [0, -1], ids=["left out", "a sign"])
@pytest.mark.parametrize("position", range(3))
def test_the_argument_with_a_wrong_gradient_is_named(position, factor, kind):
    gradient = spoiled(matrix_gradient, position, factor)
    problem = by_hand(euclidean_gradient=gradient, euclidean_hessian=matrix_hessian)
    with pytest.warns(UserWarning, match="check_derivatives"):
        result = kind(verbosity=0).run(problem)
    assert not result.converged
    assert [name for name in NAMES if name in result.stopping_criterion] == [NAMES[position]]


def test_a_tolerance_does_not_let_a_wrong_gradient_pass():
    gradient = spoiled(matrix_gradient, 1, 0)
    problem = by_hand(euclidean_gradient=gradient, euclidean_hessian=matrix_hessian)
    with pytest.warns(UserWarning, match="gradient does not match"):
        assert not solve(problem, min_gradient_norm=1e-3).converged


def test_steps_that_keep_failing_end_the_run_early(monkeypatch):
    def run():
        gradient = spoiled(matrix_gradient, 1, 8)
        return solve(by_hand(euclidean_gradient=gradient, euclidean_hessian=matrix_hessian))

    with pytest.warns(UserWarning, match="factor of mode 0"):
        early = run()
    monkeypatch.setattr(descent, "_FIRST_REFUSALS", np.inf)
    assert early.iterations < run().iterations / 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "cost",
    [
        lambda x: anp.sum(anp.abs(residuals(x))),
        lambda x: x.distance(CASE.truth),
        lambda x: anp.log(anp.sum(residuals(x) ** 2)),
        lambda x: anp.sum(residuals(x) ** 2) + 1e12,
        lambda x: anp.sum(residuals(x) ** 2) + 1e9 - 1e9,
    ],
    ids=["kinks", "a cone", "a cusp", "a large constant", "cancellation"],
)
def test_a_right_gradient_of_a_rough_cost_is_not_called_wrong(cost):
    result = solve(on_tucker(cost), CASE.start(0.01), max_iterations=60)
    assert "wrong" not in result.stopping_criterion


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: anp.sum(x.entries(CASE.data)) + 1e6,
        lambda x: -anp.sum(residuals(x) ** 2),
        lambda x: anp.sum(residuals(x) ** 2) - 10 * x.norm() ** 2,
        lambda x: -anp.sum(anp.exp(x.to_dense())),
        lambda x: -anp.log(x.norm()),
        lambda x: anp.log(x.norm()),
    ],
    ids=["linear", "a sign", "a negative ridge", "exponential", "slowly", "towards zero"],
)
def test_an_unbounded_cost_is_named(cost):
    with pytest.warns(UserWarning, match="no minimum"):
        result = solve(on_tucker(cost))
    assert not result.converged and "unbounded" in result.stopping_criterion
    assert np.isfinite(result.cost) and result.iterations < 30


@pytest.mark.parametrize("constant", [0, 1e3])
def test_a_tolerance_does_not_let_an_unbounded_cost_pass(constant):
    with pytest.warns(UserWarning, match="no minimum"):
        result = solve(on_tucker(lambda x: constant - anp.log(x.norm())), min_gradient_norm=1e-6)
    assert not result.converged and "unbounded" in result.stopping_criterion


def test_an_unbounded_loss_is_named():
    with pytest.warns(UserWarning, match="no minimum"):
        result = solve(CASE.problem(loss=lambda predicted, y: -predicted * y), CASE.start())
    assert "unbounded" in result.stopping_criterion


@pytest.mark.parametrize("offset", [0, 1], ids=["along a ray", "beside a bounded entry"])
def test_an_unbounded_component_of_a_product_is_named(offset):
    def cost(*x):
        return anp.sum((residuals(pt.TuckerTensor(*x[:4])) + offset * x[4][1]) ** 2) - x[4][0]

    problem = autograd_problem(Product([CASE.problem().manifold, Euclidean(2)]), cost)
    with pytest.warns(UserWarning, match="no minimum"):
        result = solve(problem, [CASE.start(), np.zeros(2)])
    assert not result.converged and "unbounded" in result.stopping_criterion


def test_a_stall_far_down_a_way_out_that_is_no_ray_is_not_convergence():
    def cost(*x):
        return anp.sum(residuals(pt.TuckerTensor(*x[:4])) ** 2) + (x[4][0] - x[4][1]) ** 2 - x[4][0]

    problem = autograd_problem(Product([CASE.problem().manifold, Euclidean(2)]), cost)
    first, last = (
        PlainModel(problem, frame_at(problem.manifold, [CASE.start(), np.array(x)]))
        for x in ([0, 0], [1e15, 1e15 - 2])
    )
    stop = last.verdict(Occasion.CONVERGENCE, first.frame)
    assert not stop.converged and "seems unbounded" in stop.reason


@pytest.mark.parametrize("size", [1e-50, 1e4, 1e12, 1e100])
@pytest.mark.parametrize("power", [2, 4])
def test_an_answer_far_from_the_start_is_not_called_unbounded(size, power):
    answer, unit = size * FULL, size * CASE.truth.norm()

    def cost(x):  # negative, and nearly linear all the way to its minimum
        return (x.norm() / unit) ** power / power - anp.sum(x.to_dense() / unit * (answer / unit))

    result = solve(on_tucker(cost), CASE.start() if size > 1 or power == 2 else 1e3 * answer)
    assert result.converged and relative_error(result.point, answer) < 1e-6


def test_a_run_that_cannot_leave_the_zero_tensor_has_not_converged():
    manifold = pt.FixedRankTucker((4, 4, 4), 1)
    design = pt.EntryDesign([[2, 2, 2], [3, 3, 3]] * 6, manifold.shape)
    problem = pt.EstimationProblem(manifold, design, np.ones(12))
    zero = pt.TuckerTensor(np.zeros((1, 1, 1)), *[np.eye(4, 1)] * 3)
    with pytest.warns(UserWarning, match="stuck at the zero tensor"):
        result = pt.RiemannianGaussNewton(verbosity=0).run(problem, initial_point=zero)
    assert not result.converged


@pytest.mark.parametrize("ridge", [0, 1e-30])
@pytest.mark.parametrize("kind", [pt.FixedRankTucker, pt.FixedRankTensorTrain])
def test_slices_that_are_lost_in_rounding_are_not_called_fitted(kind, ridge):
    rng = np.random.default_rng(0)
    units, truth = np.array([[1e6], [1e6], [1e6], [1e-6]]), np.outer([1, 2, 3, 4], [1, 2, 3])
    images = rng.standard_normal((60, 4, 3)) * units
    problem = pt.EstimationProblem(
        kind((4, 3), 1),
        pt.DenseDesign(images),
        np.tensordot(images, truth),
        ridge=ridge,
    )
    with pytest.warns(UserWarning, match="slice by slice"):
        assert not pt.RiemannianGaussNewton(verbosity=0).run(problem).converged
