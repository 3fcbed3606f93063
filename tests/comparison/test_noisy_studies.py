"""Studies with no target, and the plots of other quantities than the error."""

import numpy as np
import pytest
from pymanopt.optimizers import ConjugateGradient

import pymanopt_tucker as pt

GRID = {"noise": [0.1, 0.001, 0.01], "steps": [3, 6]}


def make(rng, noise, steps):
    return pt.planted("completion", (8, 8, 8), 2, 300, noise=noise, rng=rng)


def field(noise, steps):
    return {"RGN": pt.RiemannianGaussNewton(), "CG": ConjugateGradient(max_iterations=steps)}


@pytest.fixture(scope="module")
def study():
    return pt.study(make, field, GRID, repeats=3, target=None, rng=0)


@pytest.fixture(autouse=True)
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


def test_each_run_goes_to_its_own_end_with_the_settings_optimizer(study):
    frame = study.to_frame()
    gradients = frame.query("optimizer == 'CG'")
    assert "solved" not in frame and (gradients["iterations"] == gradients["steps"] - 1).all()
    runs = [comparison["CG"] for comparison in study.comparisons()]
    assert list(gradients["cost_evaluations"]) == [run.evaluations["cost"] for run in runs]
    error = frame.query("optimizer == 'RGN' and noise == 0.1 and steps == 3")["error"].median()
    assert f"{error:.2e}" in str(study).splitlines()[2] and "%" not in str(study)


def test_work_is_counted_until_the_problem_is_solved():
    def no_truth(rng):
        return make(rng, 0.1, 0)[0], None

    study = pt.study(no_truth, {"L-BFGS": pt.RiemannianLBFGS()}, repeats=1, target=1e-3, rng=0)
    row, run = study.to_frame().iloc[0], study.comparisons()[0]["L-BFGS"]
    assert row["iterations"] < row["gradient_evaluations"] < run.evaluations["gradient"] / 2


def test_medians_are_plotted_against_a_name_of_the_grid(study):
    (panel,) = study.plot_against("noise", "error", steps=6).axes
    medians = study.to_frame().query("steps == 6").groupby(["optimizer", "noise"])["error"].median()
    for line in panel.lines:
        assert np.array_equal(line.get_data(), [sorted(GRID["noise"]), medians[line.get_label()]])
    assert panel.get_xscale() == panel.get_yscale() == "log"


def test_a_profile_by_iterations(study):
    iterations = study.to_frame().query("steps == 6")["iterations"].to_numpy().reshape(-1, 2)
    lines = study.plot_profile(measure="iterations", steps=6).axes[0].lines
    wins = np.mean(iterations == iterations.min(axis=1, keepdims=True), axis=0)
    assert [line.get_ydata()[0] for line in lines] == list(wins)


def test_the_median_of_another_quantity(study):
    line = study.plot(quantity="gradient_norm", noise=0.1, steps=3).axes[0].lines[1]
    norms = [runs["CG"].gradient_norms for runs in study.comparisons(noise=0.1, steps=3)]
    assert line.get_ydata() == pytest.approx(np.median(norms, axis=0))


def test_no_legend_covers_a_panel_or_leaves_the_figure(study, pyplot):
    own = pyplot.subplots()[1]
    figures = study.comparisons()[0].plot(), study.plot_profile(), study.plot_profile(axes=own)
    for figure in figures:
        figure.canvas.draw()
        (legend,) = figure.legends or [figure.axes[-1].get_legend()]
        box = legend.get_window_extent()
        assert not any(box.overlaps(panel.get_window_extent()) for panel in figure.axes)
        assert box.x1 <= figure.bbox.x1


def test_mistakes_are_named(study):
    with pytest.raises(ValueError, match="no target"):
        study.plot_against("noise", "solved")
    with pytest.raises(ValueError, match="no target"):
        study.plot_phase("noise", "steps")
    with pytest.raises(ValueError, match="one of the grid's names"):
        study.plot_against("rank", "error")
    with pytest.raises(ValueError, match="cost_evaluations"):
        study.plot_profile(measure="costs")
    with pytest.raises(ValueError, match="same names"):
        pt.study(make, lambda noise, steps: {steps: ConjugateGradient()}, GRID)
