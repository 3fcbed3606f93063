"""Studies: their seeds, their executors, what ends them, and what they show."""

import io
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from itertools import count
from multiprocessing import get_context

import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Grassmann, Oblique, Sphere
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

import pymanopt_tucker as pt

# As many measurements as the 32 unknowns are too few for recovery, and 400 are plenty.
make = partial(pt.planted, "regression", (6, 6, 6), 2)
GRID = {"n_observations": [32, 400], "condition": [1, 2.5]}
FIELD = {
    "RGN": pt.RiemannianGaussNewton(max_iterations=7),
    "CG": ConjugateGradient(max_iterations=9),
}
EASY = {"n_observations": [400]}


def studied(grid=GRID, field=FIELD, make=make, **options):
    return pt.study(make, field, grid, **{"repeats": 3, "rng": 0} | options)


def outcomes(study):
    """All that does not depend on the clock, in an order that does not depend on the study's."""
    frame = study.to_frame().drop(columns="seconds").sort_index(axis=1)
    return frame.set_index([*GRID, "repeat", "optimizer"]).sort_index()


@pytest.fixture(scope="module")
def study():
    return studied()


@pytest.fixture
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


def test_a_row_for_each_run_says_whether_it_solved(study):
    frame = study.to_frame()
    assert len(frame) == 24 and frame["error"].nunique() == 24
    assert frame["solved"].equals(frame["error"] <= 1e-8)
    assert frame["solved"].equals((frame["n_observations"] == 400) & (frame["optimizer"] == "RGN"))
    assert set(frame.query("optimizer == 'CG'")["iterations"]) == {8}


def test_the_optimizers_share_each_problem(study):
    for runs in study.comparisons(condition=2.5):
        assert runs["RGN"].costs[0] == runs["CG"].costs[0]


def test_the_table_gives_the_share_and_the_median_time(study):
    *_, header, first, _, _, last = str(study).splitlines()
    assert header.split() == [*GRID, "problems", *FIELD]
    assert first.split() == ["32", "1", "3", "0%", "-", "0%", "-"]
    seconds = study.to_frame().query("solved and condition == 2.5")["seconds"].median()
    assert last.split()[:4] == ["400", "2.5", "3", "100%"]
    assert float(last.split()[4]) == pytest.approx(seconds, rel=0.05)


def test_a_problem_depends_on_its_setting_and_repeat_alone(study):
    grid = {"condition": np.array([2.5, 1]), "n_observations": [400]}
    part = outcomes(studied(grid, dict(reversed(FIELD.items())), repeats=2))
    assert len(part) == 8
    assert part["error"].tolist() == outcomes(study).loc[part.index, "error"].tolist()
    assert set(outcomes(studied(grid, repeats=1, rng=1))["error"]).isdisjoint(part["error"])


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        distributed = pytest.importorskip("distributed")
        options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
        with distributed.Client(host="127.0.0.1", **options) as client:
            yield client.get_executor()
    elif request.param == "processes":
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            yield pool
    else:
        with ThreadPoolExecutor(2) as pool:
            yield pool


def test_an_executor_changes_nothing_but_the_times(study, executor):
    there, here = outcomes(studied(executor=executor)), outcomes(study)
    assert there["iterations"].equals(here["iterations"])
    assert np.allclose(there["error"], here["error"], rtol=1e-3, atol=1e-14)


def eigenvector(rng, size=6):
    sphere, matrix = Sphere(size), np.cov(rng.standard_normal((size, 50)))
    cost = pymanopt.function.autograd(sphere)(lambda x: -x @ matrix @ x)
    start = rng.standard_normal(size)
    return pymanopt.Problem(sphere, cost), None, start / np.linalg.norm(start)


def test_without_a_truth_the_error_is_the_share_of_the_decrease_still_to_make():
    field = {"TR": TrustRegions(), "SD": SteepestDescent(max_iterations=2)}
    study = pt.study(eigenvector, field, repeats=2, rng=0)
    for best, slow in (runs.values() for runs in study.comparisons()):
        least = best.costs.min()
        assert slow.errors == pytest.approx((slow.costs - least) / (slow.costs[0] - least))
    assert study.to_frame()["solved"].tolist() == [True, False] * 2


def test_a_plain_tucker_problem_gets_a_start_from_the_seed():
    def plain(rng):
        manifold, array = pt.FixedRankTucker((4, 3, 3), 1), rng.standard_normal((4, 3, 3))

        @pymanopt.function.autograd(manifold)
        def cost(*point):
            return pt.TuckerTensor(*point).distance(array) ** 2

        return pymanopt.Problem(manifold, cost), None

    first, again = (studied(None, make=plain, repeats=1).comparisons()[0] for _ in range(2))
    assert np.array_equal(first["CG"].costs, again["CG"].costs)


def make_until(calls, error):
    counter = count()

    def failing(rng, n_observations):
        if next(counter) == calls:
            raise error
        return make(n_observations, rng=rng)

    return failing


@pytest.mark.parametrize("error", [KeyboardInterrupt(), MemoryError("no room")])
def test_a_study_that_is_cut_short_keeps_what_is_done(error):
    with pytest.warns(UserWarning, match="holds 2 of its 3"):
        study = studied(EASY, make=make_until(2, error))
    assert study.to_frame()["repeat"].tolist() == [0, 0, 1, 1]


def test_ctrl_c_within_gauss_newton_drops_that_comparison():
    starts = count()

    def callback(iterate):
        if iterate.iteration == 1 and next(starts) == 1:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning) as caught:
        study = studied(EASY, {"RGN": pt.RiemannianGaussNewton(callback=callback)})
    (warning,) = caught  # and no advice to resume a run that was dropped
    assert len(study.comparisons()) == 1 and "holds 1 of its 3" in str(warning.message)


def test_ctrl_c_under_an_executor_keeps_only_whole_comparisons():
    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="interrupted"):
        study = studied(EASY, make=make_until(1, KeyboardInterrupt()), executor=pool, repeats=200)
    repeats = set(study.to_frame()["repeat"])
    assert 0 in repeats and 1 not in repeats and len(repeats) < 199


def test_a_study_with_nothing_done_still_prints(pyplot):
    with pytest.warns(UserWarning, match="holds 0 of"):
        study = studied(EASY, make=make_until(0, KeyboardInterrupt()))
    assert "RGN" in str(study) and study.to_frame().empty
    with pytest.raises(ValueError, match="nothing to plot"):
        study.plot_profile()


def test_failures_are_unsolved_runs_and_are_told_once():
    field = {"TR": TrustRegions(), "refuses": pt.FactoredGradientDescent()}
    with pytest.warns(UserWarning, match="'refuses' failed in 2 of 2 runs") as caught:
        study = pt.study(eigenvector, field, repeats=2, rng=0)
    assert len(caught) == 1 and "(2 failed)" in str(study)
    assert study.to_frame()["failure"].notna().tolist() == [False, True] * 2


def test_a_failure_solves_nothing_even_where_no_run_does_better():
    with pytest.warns(UserWarning, match="failed"):
        study = pt.study(eigenvector, {"refuses": pt.FactoredGradientDescent()}, repeats=1, rng=0)
    assert not study.to_frame()["solved"].any()


def test_progress_shows_in_a_terminal(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr("pymanopt_tucker._support.progress._QUIET_SECONDS", 0)
    studied(EASY, repeats=2)
    assert "of 2 comparisons" in terminal.getvalue()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"grid": [400]}, TypeError, "dict"),
        ({"grid": {"n_observations": 400}}, TypeError, r"write \[400\]"),
        ({"grid": {"n_observations": "400"}}, TypeError, "list of values"),
        ({"grid": {"n_observations": []}}, ValueError, "empty"),
        ({"grid": {"n_observations": [400, 400.0]}}, ValueError, "several values"),
        ({"grid": {"samples": [400]}}, TypeError, "samples"),
        ({"grid": {"error": [1]}}, ValueError, "name 'error'"),
        ({"grid": {"n_observations": [400, -1]}}, ValueError, "at least 1"),
        ({"make": None}, TypeError, "function"),
        ({"make": lambda n_observations: None}, TypeError, "must take rng"),
        ({"make": lambda **x: make(**x)[0]}, TypeError, r"returned \(EstimationProblem\) for n_"),
        ({"make": lambda **x: make(**x)[::-1]}, TypeError, "Problem first"),
        ({"field": lambda n_observations: TrustRegions()}, TypeError, "dict from names"),
        ({"repeats": 0}, ValueError, "repeats"),
        ({"target": -1}, ValueError, "target"),
        ({"executor": 4}, TypeError, "Executor"),
        ({"field": {}}, ValueError, "empty"),
    ],
)
def test_mistakes_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        studied(**{"grid": EASY} | arguments)


def test_the_curves_are_medians_and_unsolved_runs_are_marked(study, pyplot):
    by_iteration, by_time = study.plot(n_observations=400, condition=1).axes
    errors = [runs["CG"].errors for runs in study.comparisons(n_observations=400, condition=1)]
    assert by_iteration.lines[1].get_ydata() == pytest.approx(np.median(errors, axis=0))
    crosses = by_iteration.collections[-1].get_offsets()
    assert crosses.tolist() == [[8, each[-1]] for each in errors]
    labels = [text.get_text() for text in by_time.figure.legends[0].get_texts()]
    assert labels[:2] == ["RGN (3 of 3 solved)", "CG (0 of 3 solved)"]
    assert "pooled over condition" in study.plot(n_observations=32).axes[0].get_title("left")


def test_the_phase_plot_has_x_across_and_y_up(study, pyplot):
    gauss_newton, gradients, _ = study.plot_phase("n_observations", "condition").axes
    assert gauss_newton.images[0].get_array().tolist() == [[0, 1], [0, 1]]
    assert not gradients.images[0].get_array().any()
    assert (gauss_newton.get_xlabel(), gauss_newton.get_ylabel()) == tuple(GRID)


def test_the_profile_ends_at_the_share_solved(study, pyplot):
    gauss_newton, gradients = study.plot_profile().axes[0].lines
    assert set(gauss_newton.get_ydata()) == {0.5} and set(gradients.get_ydata()) == {0}


def test_a_plot_names_what_the_grid_lacks(study, pyplot):
    with pytest.raises(ValueError, match=r"no condition=3, only 1, 2\.5"):
        study.plot(condition=3)
    with pytest.raises(ValueError, match="no 'noise'"):
        study.plot_profile(noise=0)
    with pytest.raises(ValueError, match="two of the grid's names"):
        study.plot_phase("condition", "condition")


def measured_point(rng, manifold):
    """Exact measurements of three orthonormal columns, or on a Grassmann manifold of their span."""
    truth, vectors = np.linalg.qr(rng.standard_normal((10, 3)))[0], rng.standard_normal((30, 10))
    if isinstance(manifold, Sphere):
        truth /= np.linalg.norm(truth)

    def measure(x):
        return vectors @ (x @ x.T if isinstance(manifold, Grassmann) else x)

    problem = pt.LeastSquaresProblem(manifold, lambda x: measure(x) - measure(truth))
    away = manifold.projection(truth, 0.05 * rng.standard_normal(truth.shape))
    return problem, truth, manifold.retraction(truth, away)


@pytest.mark.parametrize("manifold", [Sphere(10, 3), Grassmann(10, 3), Oblique(10, 3)], ids=str)
def test_a_distance_by_an_arccosine_does_not_hide_that_a_run_is_solved(manifold):
    optimizers = {"RGN": pt.RiemannianGaussNewton()}
    study = pt.study(partial(measured_point, manifold=manifold), optimizers, target=1e-12, rng=0)
    runs = [comparison["RGN"] for comparison in study.comparisons()]
    assert all(0 < run.errors[-1] <= 1e-12 and run.costs[-1] < 1e-21 for run in runs)


class Diverging(Optimizer):
    def run(self, problem, *, initial_point=None):
        self._initialize_log()
        for iteration in range(1, 15):
            point = 1e10**iteration * initial_point
            self._add_log_entry(iteration=iteration, point=point, cost=None)
        return self._return_result(
            start_time=0, point=point, cost=1e280, iterations=iteration, stopping_criterion="lost"
        )


def test_a_diverging_optimizer_leaves_the_others_in_view(pyplot):
    study = studied(EASY, {"RGN": FIELD["RGN"], "diverging": Diverging()})
    for figure in (study.plot(), study.comparisons()[0].plot()):
        for panel in figure.axes:
            bottom, top = panel.get_ylim()
            assert bottom <= 1e-8 and 1 < top < 1e4
    crosses = study.plot().axes[0].collections[-1].get_offsets()
    assert len(crosses) == 3 and np.all(crosses[:, 1] < 1e4)
