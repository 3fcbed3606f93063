"""What is said about a fit, in the names and labels of its data."""

import numpy as np

from .._containers.axes import Axes
from .._containers.labels import listed, quoted, text_of
from .._estimation.result import Estimate
from .._support.arrays import Array
from .._support.notices import warn
from .._tensors.ranks import degrees_of_freedom, feasible_rank


def summary_of(estimate: Estimate, axes: Axes | None) -> str:
    shape, rank, error = estimate.tensor.shape, estimate.tensor.rank, estimate.held_out_error
    names = [*map(text_of, axes.names)] if axes else [f"mode {k}" for k in range(len(shape))]
    nothing = "nothing was held out" + ", as this is a warm start" * estimate.is_warm
    rows = {
        "modes": axes and ", ".join(names),
        "rank": f"{rank}, {degrees_of_freedom(shape, feasible_rank(rank, shape)):,} parameters",
        "weight decay": estimate.decay and f"{estimate.decay:.3g}",
        "ridge": ("shrinks like " if estimate.decay else "") + f"{estimate.ridge:.3g}",
        "standardized": ", ".join(names[mode] for mode in estimate.units.modes),
        "coefficients": _listing(estimate.coefficients),
        "fitted error": f"{estimate.error:.3g}, "
        f"explained variance {estimate.explained_variance:.4g}",
        "held-out error": nothing if error is None else f"{error:.3g}",
        "in seen slices": error != estimate.error_in_seen_slices
        and f"{estimate.error_in_seen_slices:.3g}",
        "models tried": len(estimate.path) or 1,
        "converged": f"{'yes' if estimate.stop.converged else 'no'}: {estimate.stop.reason}",
    }
    lines = [f"  {name:<16}{value}" for name, value in rows.items() if value]
    return "\n".join([f"Fit of a tensor of shape {shape}", *lines])


def _listing(coefficients: Array | None) -> str:
    if coefficients is None:
        return ""
    if coefficients.ndim > 1 or len(coefficients) > 6:
        return f"an array of shape {coefficients.shape}"
    return ", ".join(f"{value:.4g}" for value in coefficients)


def warn_of_empty_slices(counts: Array, mode: int, axes: Axes | None) -> None:
    """From the number of observations in each slice of a mode."""
    if len(empty := np.flatnonzero(counts == 0)):
        which = f"mode {mode} (index {listed(empty)})"
        if axes:
            axis = axes.each[mode]
            which = f"mode {mode}, {quoted(axis.name)} ({listed(axis.labels[empty])})"
        warn(
            f"Nothing is observed in {len(empty)} of the {len(counts)} slices of {which}, so the "
            "data does not determine them."
        )
