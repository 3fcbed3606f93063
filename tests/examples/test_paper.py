"""The paper's experiments, in miniature, and what their tables must show."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from planted import expand, random_tucker

pytest.importorskip("matplotlib")

SCRIPTS = Path(__file__).parents[2] / "examples" / "paper"


@pytest.fixture
def experiment(monkeypatch, capsys, tmp_path):
    """Runs a script, and returns the rows of its tables."""
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, "--miniature", "--repetitions", "1", *arguments])
        runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
        output = capsys.readouterr()
        assert (tmp_path / "figures" / f"paper_{name}.png").stat().st_size > 10_000
        lines = [line for line in output.out.splitlines() if line[:1] == "|" and "---" not in line]
        headings, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
        return [dict(zip(headings, row)) for row in rows if row != headings]

    return run


def test_convergence_is_quadratic(experiment):
    noiseless = [row for row in experiment("convergence") if row["sigma"] == "0"]
    assert len(noiseless) == 3
    for row in noiseless:
        assert float(row["final error"]) < 1e-13
        assert 1.7 < float(row["order"]) < 2.5


def test_tensor_on_tensor_convergence_is_quadratic_at_an_overstated_rank_too(experiment):
    rows = experiment("tensor_response")
    assert [row["rank"] for row in rows] == ["3", "5"]
    for row in rows:
        assert float(row["final error"]) < 1e-13
        assert 1.7 < float(row["order"]) < 2.5


@pytest.mark.parametrize("order, factor", [(1, 0.1), (2, 1), (3, 5)])
def test_the_fitted_order_of_a_known_sequence(monkeypatch, order, factor):
    monkeypatch.syspath_prepend(SCRIPTS)
    errors = [0.15]
    while errors[-1] > 1e-16:
        errors.append(max(factor * errors[-1] ** order, 1e-16))
    fitted_order = runpy.run_path(str(SCRIPTS / "convergence.py"))["fitted_order"]
    assert fitted_order([np.array(errors)]) == pytest.approx(order)


def test_random_starts_recover_from_enough_samples(experiment):
    largest = {row["design"]: row for row in experiment("random_starts")}
    assert len(largest) == 2
    assert all(row["random"].startswith("1 of 1") for row in largest.values())


def test_gauss_newton_needs_fewer_iterations_than_the_linear_methods(experiment):
    rows = experiment("methods")
    assert len(rows) == 16
    for gauss_newton, _, *linear in (rows[:8], rows[8:]):
        counts = [float(row["iterations"]) for row in linear if row["reached"] == "1 of 1"]
        assert len(counts) >= 5
        assert min(counts) > 2 * float(gauss_newton["iterations"])


def test_errors_follow_the_rates(experiment):
    above_threshold = [
        row for row in experiment("rates") if row["setting"] != "lambda/p^0.75 = 0.5"
    ]
    assert len(above_threshold) == 14
    assert all(0.6 < float(row["RGN"]) < 1.5 for row in above_threshold)


def test_mri_recovery_nears_the_hosvd(experiment):
    pytest.importorskip("nilearn")
    errors = {row["method"]: float(row["relative error"].split()[0]) for row in experiment("mri")}
    assert 0 < errors["RGN"] < 1.5 * errors["HOSVD of the true block"]


def save_scan(array):
    pytest.importorskip("nilearn")
    nibabel = pytest.importorskip("nibabel")
    nibabel.save(nibabel.Nifti1Image(array, np.eye(4)), "scan.nii.gz")


def test_mri_reads_a_users_scan(experiment):
    save_scan(expand(random_tucker((12, 12, 12), (2, 2, 2))))
    gauss_newton, *_ = experiment("mri", "--nifti", "scan.nii.gz", "--rank", "2")
    assert float(gauss_newton["relative error"].split()[0]) <= 0.001


@pytest.mark.parametrize(
    "array, message",
    [(np.ones((4, 4, 4)), "at least"), (np.zeros((12, 12, 12)), "not zero"), (None, "scan.nii.gz")],
)
def test_mri_names_what_is_wrong_with_a_scan(experiment, capsys, array, message):
    pytest.importorskip("nilearn")
    if array is not None:
        save_scan(array)
    with pytest.raises(SystemExit):
        experiment("mri", "--nifti", "scan.nii.gz")
    assert message in capsys.readouterr().err
