"""The table and the plot."""

import pickle

import numpy as np
import pytest
from planted import plant
from pymanopt.optimizers import TrustRegions

import pymanopt_tucker as pt


def compared(with_truth):
    case = plant("dense", (6, 5, 4), (2, 2, 2))
    optimizers = {"RGN": pt.RiemannianGaussNewton(max_iterations=2), "TR": TrustRegions()}
    return pt.compare(case.problem(), optimizers, truth=case.truth if with_truth else None)


@pytest.fixture
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


def test_the_table_has_a_row_per_run():
    comparison = pickle.loads(pickle.dumps(compared(with_truth=True)))
    header, *rows = str(comparison).splitlines()
    assert header.split()[:5] == ["optimizer", "iterations", "seconds", "cost", "error"]
    for row, (name, run) in zip(rows, comparison.items(), strict=True):
        label, iterations, _, cost, error = row.split()[:5]
        assert (label, int(iterations)) == (name, run.result.iterations)
        assert float(cost) == pytest.approx(run.result.cost, rel=1e-6, abs=0)
        assert float(error) == pytest.approx(run.errors[-1], rel=1e-2, abs=0)
    assert rows[0].endswith("max iterations reached (not converged)")


def test_time_to_an_error():
    run = compared(with_truth=True)["RGN"]
    assert run.time_to(run.errors[1]) == run.times[1]
    assert run.time_to(1e-15) == np.inf


def test_errors_are_plotted_against_iterations_and_time(pyplot):
    comparison = compared(with_truth=True)
    by_iteration, by_time = comparison.plot().axes
    for left, right, name in zip(by_iteration.lines, by_time.lines, comparison, strict=True):
        run = comparison[name]
        assert np.array_equal(left.get_data(), [range(len(run.errors)), run.errors])
        assert np.array_equal(right.get_data(), [run.times, run.errors])
        assert right.get_label() == name
    assert by_time.get_yscale() == "log"


def test_without_a_truth_there_are_costs_alone(pyplot):
    comparison = compared(with_truth=False)
    assert "error" not in str(comparison) and np.isnan(comparison["TR"].errors).all()
    figure, axes = pyplot.subplots(2)
    assert comparison.plot(axes=axes) is figure
    assert axes[0].lines[0].get_ydata() == pytest.approx(comparison["RGN"].costs)
    with pytest.raises(ValueError, match="pass truth"):
        comparison.plot(quantity="error")
    with pytest.raises(ValueError, match="pass truth"):
        comparison["TR"].time_to(1e-3)


def test_the_frame_has_a_row_per_iterate():
    comparison = compared(with_truth=True)
    frame = comparison.to_frame()
    assert list(frame) == ["optimizer", "iteration", "seconds", "cost", "error", "gradient_norm"]
    for name, rows in frame.groupby("optimizer"):
        run = comparison[name]
        expected = [range(len(run.costs)), run.times, run.costs, run.errors, run.gradient_norms]
        assert np.array_equal(rows.iloc[:, 1:].T, expected)


def test_names_stay_text_in_a_plot(pyplot):
    case = plant("dense", (6, 5, 4), (2, 2, 2))
    field = dict.fromkeys(["_first", r"$\nonsense$"], TrustRegions(max_iterations=2))
    figure = pt.compare(case.problem(), field).plot(quantity="gradient_norm")
    figure.canvas.draw()
    labels = [text.get_text() for text in figure.axes[1].get_legend().get_texts()]
    assert labels == ["_first", r"\$\nonsense\$"]
