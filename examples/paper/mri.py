"""Recovering blocks of an MRI image from rank-one projections, by several methods.

The paper uses the corner block of 100 scans from ADHD-200. This script draws blocks of the same
shape, 40 x 50 x 40, from the inside of your own scans or, by default, of the MNI152 template that
ships with nilearn (ICBM 152 Nonlinear 2009, McConnell Brain Imaging Centre, Montreal Neurological
Institute; Fonov et al., NeuroImage 2011). The paper gives neither the rank nor the number of
projections: 10 and 20,000 are chosen here.

The paper stops a run once an iteration lowers the relative error by less than 0.001. That would
end trust regions at a rejected step and adaptive steps at a rise, so here a run counts up to the
first iterate on which the next five do not improve by that much.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nilearn.datasets import load_mni152_template
from pymanopt.optimizers import TrustRegions
from reporting import command_line, panels, positive_integer, print_table, save
from simulation import MOST_ITERATIONS, best_multiple

import pymanopt_tucker as pt

LEAST_GAIN, PATIENCE = 1e-3, 5


def repetitions(options: argparse.Namespace, label: str) -> Iterator[np.random.Generator]:
    """Yield a generator for each block, so that a longer run begins with a shorter one's blocks."""
    for number in range(options.repetitions):
        print(f"{label}: {number + 1} of {options.repetitions}", file=sys.stderr, flush=True)
        yield np.random.default_rng([options.seed, number])


def read_scan(path: Path | None, shape: tuple[int, ...]) -> np.ndarray:
    image: Any = load_mni152_template(resolution=1) if path is None else nibabel.load(path)
    scan = np.nan_to_num(np.squeeze(image.get_fdata()))  # masked scans hold NaN outside the head
    if scan.ndim != 3 or np.less(scan.shape, shape).any():
        raise ValueError(f"{path} must be one volume of at least {shape}, but is {scan.shape}.")
    return scan


def random_block(scan: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """A block at a random place, of which at least half is not background."""
    for _ in range(1000):
        corner = rng.integers(np.subtract(scan.shape, shape) + 1)
        block = scan[tuple(map(slice, corner, corner + shape))]
        if np.count_nonzero(block) >= block.size / 2:
            return block
    raise ValueError(f"No block of shape {shape} was found in which half the voxels are not zero.")


def last_useful(errors: Any) -> int:
    """The first iterate on which the next few do not improve."""
    return next(
        at
        for at, error in enumerate(errors)
        if error - min(errors[at:][: PATIENCE + 1]) < LEAST_GAIN
    )


def until_level(block: np.ndarray) -> Callable[[Any], bool]:
    """A callback that ends a run once `last_useful` is settled."""
    errors = []

    def is_level(iterate: Any) -> bool:
        errors.append(iterate.point.distance(block) / np.linalg.norm(block))
        return last_useful(errors) < len(errors) - PATIENCE

    return is_level


def recover(block: np.ndarray, rank: int, count: int, rng: np.random.Generator) -> Any:
    design = pt.RankOneDesign([rng.standard_normal((count, size)) for size in block.shape])
    manifold = pt.FixedRankTucker(block.shape, rank)
    problem = pt.EstimationProblem(manifold, design, design.forward(block))
    step_size = best_multiple(pt.ProjectedGradientDescent, problem, count) / count

    def limits() -> dict[str, Any]:
        return {"callback": until_level(block), "max_iterations": MOST_ITERATIONS}

    optimizers = {
        "RGN": pt.RiemannianGaussNewton(damping=0, inner_solver="direct", **limits()),
        "RGN, defaults": pt.RiemannianGaussNewton(**limits()),
        "trust regions": TrustRegions(max_iterations=30),  # it takes no callback
        "projected, fixed": pt.ProjectedGradientDescent(step_size=step_size, **limits()),
        "projected, adaptive": pt.ProjectedGradientDescent(**limits()),
    }
    return pt.compare(problem, optimizers, truth=block)


def mean_and_spread(values: Any, style: str) -> str:
    return f"{np.mean(values):{style}} ({np.std(values):{style}})"


def summary(name: str, comparisons: list[Any]) -> dict[str, str]:
    def at_end(run: Any) -> tuple[float, int, float]:
        end = last_useful(run.errors)
        return run.errors[end], end, run.times[end]

    errors, counts, times = np.transpose([at_end(runs[name]) for runs in comparisons])
    reference = sum(at_end(runs["RGN"])[2] for runs in comparisons)
    return {
        "method": name,
        "relative error": mean_and_spread(errors, ".3f"),
        "iterations": mean_and_spread(counts, ".0f"),
        "seconds": mean_and_spread(times, ".1f"),
        "time / RGN's": f"{times.sum() / reference:.2f}" if reference else "-",
    }


def draw(block: np.ndarray, comparison: Any, options: argparse.Namespace) -> None:
    figure, (top, bottom) = panels(2, 3)
    comparison.plot(axes=top[:2])
    for mode, size in enumerate(block.shape):
        values = np.linalg.svd(np.moveaxis(block, mode, 0).reshape(size, -1), compute_uv=False)
        top[2].semilogy(range(1, len(values) + 1), values, ".-", label=f"mode {mode}")
    top[2].set(xlabel="index", ylabel="singular value of the true block")
    top[2].legend()
    recovered = comparison["RGN"].result.point
    images = {
        "true": block,
        "HOSVD of the true block": pt.st_hosvd(block, recovered.rank).to_dense(),
        "RGN": recovered.to_dense(),
    }
    for panel, (title, image) in zip(bottom, images.items()):
        panel.imshow(image[..., block.shape[2] // 2], "gray", vmin=block.min(), vmax=block.max())
        panel.set_title(title)
        panel.set_axis_off()
    save(figure, options, "mri")


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--nifti", type=Path, nargs="+", help="scans to use, in turn")
    parser.add_argument("--rank", type=positive_integer, help="default: 10")
    parser.add_argument("--projections", type=positive_integer, help="default: 20000")
    options = parser.parse_args()
    shape, rank, count = ((8, 10, 8), 3, 1200) if options.miniature else ((40, 50, 40), 10, 20_000)
    rank, count, paths = options.rank or rank, options.projections or count, options.nifti or [None]
    try:
        blocks = [
            random_block(read_scan(paths[number % len(paths)], shape), shape, rng).copy()
            for number, rng in enumerate(repetitions(options, "reading"))
        ]
        references = [pt.st_hosvd(x, rank).distance(x) / np.linalg.norm(x) for x in blocks]
    except (OSError, ValueError, nibabel.filebasedimages.ImageFileError) as error:
        parser.error(str(error))
    comparisons = [
        recover(block, rank, count, rng)
        for block, rng in zip(blocks, repetitions(options, "block"))
    ]
    rows = [summary(name, comparisons) for name in comparisons[0]]
    reference = {
        "method": "HOSVD of the true block",
        "relative error": mean_and_spread(references, ".3f"),
    }
    print_table(
        f"{len(blocks)} blocks of {shape}, rank {rank}, n = {count}: mean (standard deviation).",
        [*rows, dict.fromkeys(rows[0], "-") | reference],
    )
    draw(blocks[0], comparisons[0], options)


if __name__ == "__main__":
    main()
