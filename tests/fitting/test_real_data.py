"""Real arrays, and the accuracy benchmarks in miniature."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from planted import relative_error

import pymanopt_tucker as pt

datasets = pytest.importorskip("tensorly.datasets")
SCRIPTS = Path(__file__).parents[2] / "examples" / "benchmarks"


def test_a_long_refit_does_not_grow_a_spike():
    data = datasets.load_kinetic().tensor  # its gaps hold zeros, which act as outliers
    seen = np.random.default_rng(0).random(data.shape) < 0.03
    fit = pt.complete(data, 4, observed=seen, rng=0)
    assert relative_error(fit.tensor.to_dense()[~seen], data[~seen]) < 1.5 * fit.held_out_error


def test_a_pull_towards_a_simpler_fit_beats_every_plain_ridge():
    data = datasets.load_covid19_serology().tensor
    seen = np.random.default_rng(3).random(data.shape) < 0.3

    def error(fit):
        return relative_error(fit.tensor.to_dense()[~seen], data[~seen])

    pulled = pt.complete(data, 5, observed=seen, rng=0)
    plain = [pt.complete(data, 5, observed=seen, ridge=ridge) for ridge in (0.01, 0.03, 0.1)]
    assert pulled.converged and "towards a fit of rank" in str(pulled)
    assert not any("towards" in str(fit) for fit in plain)
    assert error(pulled) < min(map(error, plain))


def table_of(script, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
    runpy.run_path(str(SCRIPTS / script), run_name="__main__")
    return [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]


def test_serology_is_completed_better_than_by_the_rivals(monkeypatch, capsys):
    pytest.importorskip("sklearn")
    rows = table_of("real_data.py", "covid --draws 1", monkeypatch, capsys)
    assert [row[-1] for row in rows] == ["yes", "yes"]


def test_the_recovery_curve(monkeypatch, capsys, tmp_path):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    rows = table_of("recovery.py", "--size 15 --seeds 1 --ratios 12", monkeypatch, capsys)
    assert rows == [["12", "1", "1"]] and (tmp_path / "figures" / "recovery.png").exists()
