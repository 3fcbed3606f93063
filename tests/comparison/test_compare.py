"""What `compare` records, and that it treats every optimizer alike."""

import pickle
from dataclasses import replace
from time import time

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from planted import expand, plant
from pymanopt.manifolds import Euclidean, Product, Sphere
from pymanopt.optimizers import ConjugateGradient, NelderMead, SteepestDescent, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

import pymanopt_tucker as pt
from pymanopt_tucker._comparison import recording

KINDS = [pt.RiemannianGaussNewton, TrustRegions, ConjugateGradient, SteepestDescent]


def optimizers(**options):
    return {kind.__name__: kind(**options) for kind in KINDS}


@pytest.fixture(scope="module")
def case():
    return plant("dense", (6, 5, 4), (2, 2, 2))


def test_every_run_goes_from_one_start_to_its_result(case, capsys):
    problem = case.problem()
    start = problem.spectral_start()
    for run in pt.compare(problem, optimizers(), truth=expand(case.truth)).values():
        assert len(run.costs) == len(run.errors) == len(run.times) > 3
        assert run.costs[0] == pytest.approx(problem.cost(start))
        assert run.errors[0] == pytest.approx(case.error(start))
        assert run.errors[-1] == pytest.approx(case.error(run.result.point), abs=1e-14)
        assert run.errors[-1] < 1e-10
        assert run.times[0] == 0 and np.all(np.diff(run.times) > 0)
        assert run.times[-1] <= run.result.time
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("kind", [pt.RiemannianGaussNewton, ConjugateGradient, SteepestDescent])
def test_the_record_agrees_with_the_log(case, kind):
    optimizer = kind(log_verbosity=1, max_iterations=4)
    run = pt.compare(case.problem(), {"": optimizer}, truth=case.truth)[""]
    log = run.result.log["iterations"]
    unlogged = kind is SteepestDescent  # its last point
    assert len(run.costs) == len(log["cost"]) + unlogged
    assert_allclose(run.costs[: len(log["cost"])], log["cost"])
    assert_allclose(run.errors[: len(log["cost"])], list(map(case.error, log["point"])), atol=1e-14)


def test_trust_regions_is_recorded_at_every_iteration_rejected_ones_too(case):
    problem = case.problem()
    start = problem.manifold.random_point()
    limits = {limit: TrustRegions(max_iterations=limit, rho_prime=0.9) for limit in range(1, 9)}
    runs = pt.compare(problem, limits, initial_point=start)
    assert_allclose(runs[8].costs[1:], [run.result.cost for run in runs.values()])
    assert (np.diff(runs[8].costs) == 0).any()


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
@pytest.mark.parametrize("gain", [1, 2.0**-30])
def test_units_change_nothing(case, scale, gain):
    def runs(scale, gain):
        problem = replace(case, data=gain * case.data, observations=scale * case.observations)
        start, truth = (scale / gain * expand(x) for x in (case.start(0.5), case.truth))
        return pt.compare(problem.problem(), optimizers(), initial_point=start, truth=truth)

    for run, expected in zip(runs(scale, gain).values(), runs(1, 1).values()):
        assert_allclose(run.errors, expected.errors, rtol=1e-4, atol=1e-14)


def test_a_zero_start_still_has_units(case):
    start = np.zeros(case.truth.shape)
    for run in pt.compare(case.problem(), optimizers(), initial_point=start).values():
        assert run.costs[-1] < 1e-16 * run.costs[0]


def test_a_tiny_start_does_not_hold_trust_regions_back(case):
    start = 1e-6 * expand(case.start(0.5))
    runs = pt.compare(case.problem(), {"TR": TrustRegions()}, initial_point=start, truth=case.truth)
    assert runs["TR"].errors[-1] < 1e-10 and len(runs["TR"].errors) < 60


def test_runs_from_the_minimum_stop_at_once(case):
    for run in pt.compare(case.problem(), optimizers(), initial_point=case.truth).values():
        assert len(run.costs) <= 2


def test_a_tolerance_that_the_user_set_is_kept(case):
    for run in pt.compare(case.problem(), optimizers(min_gradient_norm=1e-2)).values():
        assert run.result.log["stopping_criteria"]["min_gradient_norm"] == 1e-2


def test_the_optimizers_and_the_start_are_left_as_they_were(case):
    given, start = optimizers(max_iterations=3), case.start()
    before = pickle.dumps((given, start))
    pt.compare(case.problem(), given, initial_point=start)
    assert pickle.dumps((given, start)) == before


def test_a_callback_sees_each_step_once_and_can_stop_the_run(case):
    seen = []

    def callback(iterate):
        seen.append(iterate.iteration)
        return iterate.iteration == 2

    run = pt.compare(case.problem(), {"RGN": pt.RiemannianGaussNewton(callback=callback)})["RGN"]
    assert seen == [1, 2] and len(run.costs) == 3


class Clock:
    """Stands in for the time, and moves only when told to."""

    now = 0.0


class SlowDesign(pt.Design):
    """Each measurement takes one second on the clock, but the first after `compiled` is reset."""

    def __init__(self, shape, clock):
        super().__init__(shape, np.prod(shape))
        self.clock, self.compiled = clock, True

    def forward(self, tensor):
        self.clock.now += 1 if self.compiled else 1000
        self.compiled = True
        return tensor.ravel()

    def adjoint(self, values):
        return values.reshape(self.shape)


@pytest.mark.parametrize("kind", KINDS)
def test_times_hold_the_optimizers_own_work_and_nothing_else(case, kind, monkeypatch):
    clock, distance = Clock(), pt.TuckerTensor.distance

    def slow_distance(self, other):
        clock.now += 1000
        return distance(self, other)

    monkeypatch.setattr(recording, "perf_counter", lambda: clock.now)
    monkeypatch.setattr(pt.TuckerTensor, "distance", slow_distance)
    design = SlowDesign(case.truth.shape, clock)
    problem = pt.EstimationProblem(case.problem().manifold, design, expand(case.truth).ravel())
    design.compiled = False
    twins = {name: kind(max_iterations=4) for name in ("first", "second")}
    first, second = pt.compare(
        problem, twins, initial_point=case.start(), truth=case.truth
    ).values()
    assert np.array_equal(first.times, second.times)
    assert 2 <= first.times[1] <= first.result.time < 1000


class FixedSteps(Optimizer):
    def run(self, problem, *, initial_point=None):
        point, start_time = initial_point, time()
        for _ in range(self._max_iterations):
            point = problem.manifold.retraction(point, -1e-3 * problem.riemannian_gradient(point))
        return self._return_result(
            start_time=start_time,
            point=point,
            cost=problem.cost(point),
            iterations=self._max_iterations,
            stopping_criterion="done",
        )


def test_an_optimizer_of_ones_own(case):
    problem, start = case.problem(), case.start()
    run = pt.compare(problem, {"own": FixedSteps(max_iterations=3)}, initial_point=start)["own"]
    alone = [FixedSteps(max_iterations=n).run(problem, initial_point=start).cost for n in range(4)]
    assert_allclose(run.costs, alone)


class Scripted(Optimizer):
    """Shrinks its core in place. It can log, ask for gradients at other points, and fail."""

    def __init__(self, logs_every=1, looks_ahead=False, fails_at=None, **options):
        super().__init__(**{"max_iterations": 12} | options)
        self.logs_every, self.looks_ahead, self.fails_at = logs_every, looks_ahead, fails_at

    def run(self, problem, *, initial_point=None):
        point, start_time = initial_point, time()
        self._initialize_log()
        for iteration in range(1, self._max_iterations + 1):
            if iteration == self.fails_at:
                raise ArithmeticError("no step")
            if self.looks_ahead:
                problem.riemannian_gradient(pt.TuckerTensor(3 * point.core, *point.factors))
            point.core[...] /= 2
            if iteration % self.logs_every == 0:
                self._add_log_entry(iteration=iteration, point=point, cost=None)
        return self._return_result(
            start_time=start_time, point=point, cost=0, iterations=iteration, stopping_criterion=""
        )


@pytest.mark.parametrize("looks_ahead", [False, True])
def test_logged_iterates_are_recorded_with_what_they_did_not_compute(case, looks_ahead):
    problem, start = case.problem(), case.start()
    run = pt.compare(problem, {"": Scripted(looks_ahead=looks_ahead)}, initial_point=start)[""]
    points = [pt.TuckerTensor(start.core / 2**k, *start.factors) for k in range(13)]
    assert_allclose(run.costs, list(map(problem.cost, points)))
    norms = [problem.manifold.norm(x, problem.riemannian_gradient(x)) for x in points]
    assert_allclose(run.gradient_norms, norms)
    assert run.evaluations == {"cost": 0, "gradient": 12 * looks_ahead, "hessian": 0}


@pytest.mark.parametrize("every, seen", [(4, [0, 4, 8, 12]), (100, [0, 12])])
def test_missed_iterations_are_counted_and_warned_of(case, every, seen):
    with pytest.warns(UserWarning, match="took 12 iterations.*_add_log_entry"):
        comparison = pt.compare(case.problem(), {"own": Scripted(logs_every=every)})
    assert comparison["own"].iterations.tolist() == seen
    assert str(comparison).splitlines()[1].split()[1] == "12"


@pytest.mark.parametrize("fails_at", [1, 4])
def test_an_optimizer_that_raises_keeps_its_iterates_and_spoils_no_other(case, fails_at):
    field = {"broken": Scripted(fails_at=fails_at), "TR": TrustRegions()}
    with pytest.warns(UserWarning, match="'broken' failed with ArithmeticError: no step"):
        broken, sound = pt.compare(case.problem(), field, truth=case.truth).values()
    assert broken.failure == "ArithmeticError: no step" and len(broken.costs) == fails_at
    assert case.error(broken.result.point) == pytest.approx(broken.errors[-1])
    assert "no step" in broken.result.stopping_criterion and not broken.result.converged
    assert sound.failure is None and sound.errors[-1] < 1e-10


def test_a_target_ends_each_run_at_its_first_iterate_within_it(case):
    problem = case.problem()
    for run in pt.compare(problem, optimizers(), truth=case.truth, target=1e-5).values():
        assert run.errors[-1] <= 1e-5 < run.errors[:-1].min()
        assert case.error(run.result.point) == pytest.approx(run.errors[-1], abs=1e-14)
        assert "target" in run.result.stopping_criterion
        assert run.result.iterations == len(run.errors) - 1
        gradient = problem.riemannian_gradient(run.result.point)
        norm = problem.manifold.norm(run.result.point, gradient)
        assert run.gradient_norms[-1] == pytest.approx(norm, rel=1e-3)
    for run in pt.compare(problem, optimizers(), truth=case.truth, target=10).values():
        assert run.times.tolist() == [0]


def test_evaluations_are_those_that_the_problem_saw():
    sphere, diagonal = Sphere(5), np.arange(1.0, 6)
    calls = dict.fromkeys(["cost", "gradient", "hessian"], 0)

    def counted(name, function):
        def call(*arguments):
            calls[name] += 1
            return function(*arguments)

        return pymanopt.function.numpy(sphere)(call)

    problem = pymanopt.Problem(
        sphere,
        counted("cost", lambda x: x @ (diagonal * x) / 2),
        riemannian_gradient=counted("gradient", lambda x: sphere.projection(x, diagonal * x)),
        riemannian_hessian=counted("hessian", lambda x, v: sphere.projection(x, diagonal * v)),
    )
    start, options = np.ones(5) / 5**0.5, {"max_iterations": 4, "verbosity": 0}
    run = pt.compare(problem, {"TR": TrustRegions(**options)}, initial_point=start)["TR"]
    calls.update(dict.fromkeys(calls, 0))
    TrustRegions(**options).run(problem, initial_point=start)
    assert run.evaluations == calls and calls["hessian"] >= 4


@pytest.mark.parametrize("solver", ["cg", "direct"])
def test_gauss_newton_reports_its_evaluations(case, solver):
    optimizer = pt.RiemannianGaussNewton(damping=0, inner_solver=solver, max_iterations=3)
    counts = pt.compare(case.problem(), {"": optimizer})[""].evaluations
    assert counts["cost"] == counts["gradient"] == 4 and counts["hessian"] > 3


@pytest.mark.parametrize("kind", [pt.RiemannianGaussNewton, TrustRegions])
def test_the_recording_does_not_use_up_max_time(case, kind, monkeypatch):
    clock, distance = Clock(), pt.TuckerTensor.distance

    def slow_distance(self, other):
        clock.now += 1000
        return distance(self, other)

    monkeypatch.setattr(recording, "perf_counter", lambda: clock.now)
    monkeypatch.setattr("time.time", lambda: clock.now)
    monkeypatch.setattr(pt.TuckerTensor, "distance", slow_distance)
    run = pt.compare(case.problem(), {"": kind(max_time=1)}, truth=case.truth)[""]
    assert run.errors[-1] < 1e-10


def test_a_plain_problem_in_small_units(case):
    manifold, target = case.problem().manifold, 1e-12 * expand(case.truth)

    @pymanopt.function.autograd(manifold)
    def cost(*point):
        return anp.sum((pt.TuckerTensor(*point).to_dense() - target) ** 2)

    problem, start = pymanopt.Problem(manifold, cost), 1e-12 * expand(case.start(0.5))
    for run in pt.compare(problem, optimizers(), initial_point=start, truth=target).values():
        assert run.errors[-1] < 1e-10


def test_other_manifolds(case):
    sphere, product = Sphere(3), Product([case.problem().manifold, Euclidean(1)])
    target = expand(case.truth) + 0.1

    @pymanopt.function.autograd(sphere)
    def rayleigh(x):
        return anp.sum(np.array([3, 0, 2]) * x**2)

    @pymanopt.function.autograd(product)
    def shifted(*point):
        return anp.sum((pt.TuckerTensor(*point[:-1]).to_dense() + point[-1] - target) ** 2)

    for problem, start in [
        (pymanopt.Problem(sphere, rayleigh), np.ones(3) / 3**0.5),
        (pymanopt.Problem(product, shifted), [case.start(), np.zeros(1)]),
    ]:
        rivals = {"TR": TrustRegions(), "CG": ConjugateGradient()}
        for run in pt.compare(problem, rivals, initial_point=start).values():
            assert run.costs[0] == problem.cost(start) and run.costs[-1] < 1e-12
    start, truth = np.array([0.6, 0.8, 0]), np.array([0.0, 1, 0])
    problem = pymanopt.Problem(sphere, rayleigh)
    for run in pt.compare(problem, rivals, initial_point=start, truth=truth, target=1e-4).values():
        assert run.errors[0] == pytest.approx(np.arccos(0.8)) and run.errors[-1] <= 1e-4
    with pytest.raises(TypeError, match="truth needs"):
        pt.compare(pymanopt.Problem(sphere, rayleigh), rivals, truth=case.truth)


def test_trust_regions_stops_where_the_gradient_is_exactly_zero(case):
    manifold, zeros = case.problem().manifold, np.zeros(case.truth.shape)
    problem = pt.EstimationProblem(manifold, case.design, 0 * case.observations)
    run = pt.compare(problem, {"TR": TrustRegions()}, initial_point=zeros)["TR"]
    assert "gradient is zero" in run.result.stopping_criterion and run.costs.tolist() == [0]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"optimizers": [TrustRegions()]}, TypeError, "dict"),
        ({"optimizers": {}}, ValueError, "empty"),
        ({"optimizers": {"TR": TrustRegions}}, TypeError, "instance"),
        ({"optimizers": {"NM": NelderMead()}}, TypeError, "population"),
        ({"problem": np.ones(3)}, TypeError, "pymanopt.Problem"),
        ({"truth": np.ones((4, 5, 6))}, ValueError, r"\(4, 5, 6\)"),
        ({"truth": np.zeros((6, 5, 4))}, ValueError, "zero"),
        ({"target": 1e-6}, ValueError, "needs a truth"),
        ({"target": -1, "truth": np.ones((6, 5, 4))}, ValueError, "non-negative"),
        ({"initial_point": np.full((6, 5, 4), 1e200)}, ValueError, "at the start"),
    ],
)
def test_mistakes_are_named(case, arguments, error, message):
    with pytest.raises(error, match=message):
        pt.compare(**{"problem": case.problem(), "optimizers": optimizers()} | arguments)
