"""Limits, log, printing, callback, `converged` and Ctrl-C."""

import signal
import weakref

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from planted import expand, plant, relative_error
from pymanopt.optimizers.optimizer import OptimizerResult

import pymanopt_tucker as pt
from pymanopt_tucker._solver.model import LocalModel

CASE = plant("dense", noise=0.3)


def run(problem=None, start=None, **options):
    optimizer = pt.RiemannianGaussNewton(**{"verbosity": 0} | options)
    return optimizer.run(problem or CASE.problem(), start)


def cost_of(point):
    return np.sum((CASE.matrix @ expand(point).ravel() - CASE.observations) ** 2) / 2


def test_the_result_describes_its_point():
    problem = CASE.problem()
    result = run(problem, max_iterations=2)
    gradient = problem.riemannian_gradient(result.point)
    assert isinstance(result, OptimizerResult)
    assert isinstance(result.point, pt.TuckerTensor)
    assert result.cost == pytest.approx(cost_of(result.point))
    assert result.gradient_norm == pytest.approx(problem.manifold.norm(result.point, gradient))


@pytest.mark.parametrize(
    ("limit", "iterations", "reason"),
    [
        ({"max_iterations": 0}, 0, "max iterations"),
        ({"max_iterations": 2}, 2, "max iterations"),
        ({"max_time": 0}, 0, "max time"),
        ({"max_cost_evaluations": 3}, 2, "max cost evals"),
    ],
)
def test_a_spent_budget_is_not_convergence(limit, iterations, reason):
    result = run(**limit)
    assert (result.iterations, result.converged) == (iterations, False)
    assert reason in result.stopping_criterion


@pytest.mark.parametrize("quantity", ["gradient_norm", "step_size"])
def test_an_absolute_tolerance_stops_at_the_first_iterate_below_it(quantity):
    history = run(log_verbosity=1).log["iterations"][quantity]
    result = run(**{f"min_{quantity}": 1.01 * history[3]})
    assert result.iterations == 3
    # A small gradient is what the user asked for; a short step alone proves nothing.
    assert result.converged == (quantity == "gradient_norm")


def test_an_exact_fit_on_the_last_allowed_step_is_convergence():
    problem = plant("dense").problem()
    assert run(problem, max_iterations=run(problem).iterations).converged


def test_heavy_damping_is_not_mistaken_for_convergence():
    assert not run(damping=1e30).converged


def test_a_wrong_gradient_is_not_mistaken_for_convergence():
    manifold = pt.FixedRankTucker((5, 4, 3), 2, rng=0)
    target = np.random.default_rng(0).standard_normal(manifold.shape)

    @pymanopt.function.autograd(manifold)
    def cost(*point):
        return anp.sum((pt.TuckerTensor(*point).to_dense() - target) ** 2)

    right = pymanopt.Problem(manifold, cost)

    @pymanopt.function.numpy(manifold)
    def uphill(*point):
        return [-part for part in right.euclidean_gradient(point)]

    assert run(right).converged
    with pytest.warns(UserWarning, match="gradient does not match"):
        result = run(pymanopt.Problem(manifold, cost, euclidean_gradient=uphill))
    assert not result.converged
    assert "no step lowers the cost" in result.stopping_criterion


def test_a_step_to_where_the_cost_is_nan_is_shortened():
    manifold = pt.FixedRankTucker((5, 4, 3), 1)

    @pymanopt.function.autograd(manifold)
    def cost(*point):  # least at 1, and a full Newton step from 10 lands at −80
        full = pt.TuckerTensor(*point).to_dense()
        with np.errstate(invalid="ignore"):
            return anp.sum(full - anp.log(full))

    problem, start = pymanopt.Problem(manifold, cost), np.full(manifold.shape, 10.0)
    result = run(problem, start)
    assert result.converged
    np.testing.assert_allclose(expand(result.point), 1, rtol=1e-6)
    undamped = run(problem, start, damping=0)
    assert (undamped.converged, undamped.iterations) == (False, 0)
    assert "not finite" in undamped.stopping_criterion


def test_the_log_holds_the_start_and_every_step():
    result = run(log_verbosity=1, damping=0.5)
    log = result.log["iterations"]
    assert log["iteration"] == list(range(result.iterations + 1))
    np.testing.assert_allclose(log["cost"], [cost_of(point) for point in log["point"]])
    assert log["time"] == sorted(log["time"])
    assert result.log["optimizer_parameters"] == {"damping": 0.5, "inner_solver": "auto"}
    assert not run().log["iterations"]


def test_an_optimizer_carries_nothing_from_run_to_run():
    optimizer = pt.RiemannianGaussNewton(verbosity=0, log_verbosity=1)
    first, second = (optimizer.run(CASE.problem()).log["iterations"] for _ in range(2))
    assert first is not second
    assert first["cost"] == second["cost"]


@pytest.mark.parametrize(("verbosity", "lines"), [(0, 0), (1, 2), (2, 6)])
def test_verbosity_sets_what_is_printed(capsys, verbosity, lines):
    run(verbosity=verbosity, max_iterations=2)
    printed = capsys.readouterr().out
    assert len(printed.strip().splitlines()) == lines
    assert ("did not converge" in printed) == (verbosity > 0)


def test_the_callback_sees_each_step_and_can_stop_the_run():
    seen = []
    result = run(callback=lambda state: seen.append(state) or state.iteration == 3)
    assert [state.iteration for state in seen] == [1, 2, 3]
    np.testing.assert_allclose([s.cost for s in seen], [cost_of(s.point) for s in seen])
    np.testing.assert_equal(result.point, seen[-1].point)
    assert not result.converged
    assert "callback" in result.stopping_criterion


def test_an_error_in_the_callback_is_not_swallowed():
    with pytest.raises(ZeroDivisionError):
        run(callback=lambda state: 1 / 0)


class Interrupting(pt.Design):
    """The case's design, with Ctrl-C pressed in the middle of one of its calls."""

    calls_left = np.inf

    def forward(self, tensor):
        self.calls_left -= 1
        if self.calls_left == 0:
            signal.raise_signal(signal.SIGINT)
        return CASE.matrix @ tensor.ravel()

    def adjoint(self, values):
        return (values @ CASE.matrix).reshape(self.shape)


@pytest.fixture
def default_ctrl_c():
    """A shell starts background jobs with the signal ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("default_ctrl_c")
@pytest.mark.parametrize("steps_done", [0, 2])
def test_ctrl_c_keeps_the_last_iterate_and_the_run_resumes(steps_done):
    design, start = Interrupting(CASE.truth.shape, len(CASE.observations)), CASE.start(0.5)
    problem = pt.EstimationProblem(CASE.problem().manifold, design, CASE.observations)
    whole = run(problem, start, log_verbosity=1)

    def arm(state):
        design.calls_left = 2 if state.iteration == steps_done else np.inf

    design.calls_left = np.inf if steps_done else 2
    with pytest.warns(UserWarning, match="Interrupted.*initial_point"):
        stopped = run(problem, start, callback=arm)
    assert (stopped.iterations, stopped.converged) == (steps_done, False)
    np.testing.assert_equal(stopped.point, whole.log["iterations"]["point"][steps_done])
    resumed = run(problem, stopped.point)
    assert resumed.converged
    assert relative_error(resumed.point, whole.point) < 1e-6


def test_a_run_resumes_from_a_checkpoint_that_the_callback_saved(tmp_path):
    path = tmp_path / "checkpoint.npz"
    run(callback=lambda state: state.point.save(path), max_iterations=2)
    resumed = run(start=pt.load(path), max_iterations=2)
    assert relative_error(resumed.point, run(max_iterations=4).point) < 1e-12


@pytest.mark.parametrize(
    ("method", "most"),
    [
        (pt.RiemannianGaussNewton, 1),
        (pt.AlternatingMinimization, 1),
        (pt.ProjectedGradientDescent, 1),
        (pt.FactoredGradientDescent, 1),
    ],
)
@pytest.mark.parametrize("kind", ["dense", "entries"])
def test_a_run_lets_go_of_the_models_behind_it(method, most, kind, monkeypatch):
    alive, counts, initialize = weakref.WeakSet(), [], LocalModel.__init__

    def watched(model, frame):
        alive.add(model)
        initialize(model, frame)

    def count(state):
        counts.append(len(alive))

    monkeypatch.setattr(LocalModel, "__init__", watched)
    method(callback=count, max_iterations=4, verbosity=0).run(plant(kind, noise=0.3).problem())
    assert len(counts) == 4 and max(counts) == most
