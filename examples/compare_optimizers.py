"""Riemannian Gauss-Newton beside L-BFGS and Pymanopt's trust regions and conjugate gradients.

First the regression of Luo and Zhang (JMLR 2023), then the recovery of a hyperspectral image from
a tenth of its entries. The pictures go into figures/.

The image is Indian Pines, which ships inside TensorLy under CC BY 3.0: Baumgardner, Biehl and
Landgrebe (2015), "220 Band AVIRIS Hyperspectral Image Data Set: June 12, 1992 Indian Pine Test
Site 3", Purdue University Research Repository, doi:10.4231/R7RX991C.
"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from tensorly.datasets import load_indian_pines

import pymanopt_tucker as pt

FIGURES = Path("figures")
BAND = 30


def optimizers(**limits: Any) -> dict[str, Any]:
    return {
        "RGN": pt.RiemannianGaussNewton(**limits),
        "TR": TrustRegions(**limits),
        "CG": ConjugateGradient(**limits),
        "L-BFGS": pt.RiemannianLBFGS(**limits),
    }


def regression(size: int = 30, rank: int = 3) -> None:
    count = int(5 * size**1.5 * rank)
    title = f"Regression: {size}x{size}x{size}, rank {rank}, {count} measurements"
    print(title, flush=True)
    problem, truth = pt.planted("regression", (size,) * 3, rank, count, condition=2, rng=0)

    comparison = pt.compare(problem, optimizers(), truth=truth)
    print(comparison)
    save(comparison.plot(), title, "regression_convergence.png")


def indian_pines(**limits: Any) -> None:
    title = "Indian Pines: 145x145x200, rank (30, 30, 6), 10% of the entries"
    print(f"\n{title}\n(Baumgardner, Biehl and Landgrebe 2015, doi:10.4231/R7RX991C)", flush=True)
    image = np.asarray(load_indian_pines().tensor, dtype=float)
    seen = np.random.default_rng(0).random(image.shape) < 0.1
    manifold = pt.FixedRankTucker(image.shape, (30, 30, 6))
    problem = pt.EstimationProblem(
        manifold, pt.EntryDesign(np.nonzero(seen), image.shape), image[seen]
    )

    comparison = pt.compare(problem, optimizers(**limits), truth=image)
    print(comparison)
    recovered = {name: run.result.point.to_dense() for name, run in comparison.items()}
    for name, estimate in recovered.items():
        error = np.linalg.norm((estimate - image)[~seen]) / np.linalg.norm(image[~seen])
        print(f"{name} error on the unseen entries: {error:.4f}")
    save(comparison.plot(quantity="cost"), title, "indian_pines_convergence.png")

    panels = {"observed": np.where(seen, image, np.nan), "recovered by RGN": recovered["RGN"]}
    figure = show_band(panels | {"true": image}, *np.percentile(image[..., BAND], [1, 99]))
    save(figure, f"Indian Pines, band {BAND}", "indian_pines_band.png")


def show_band(images: dict[str, np.ndarray], darkest: float, brightest: float) -> Figure:
    figure, axes = plt.subplots(1, len(images), figsize=(9, 3.6), layout="constrained")
    for panel, (name, image) in zip(axes, images.items()):
        panel.imshow(image[..., BAND], vmin=darkest, vmax=brightest, interpolation="nearest")
        panel.set(title=name, xticks=[], yticks=[])
    return figure


def save(figure: Figure, title: str, name: str) -> None:
    FIGURES.mkdir(exist_ok=True)
    figure.suptitle(title)
    figure.savefig(FIGURES / name, dpi=110)
    plt.close(figure)
    print(f"Saved {FIGURES / name}", flush=True)


if __name__ == "__main__":
    regression()
    indian_pines(max_time=8)
