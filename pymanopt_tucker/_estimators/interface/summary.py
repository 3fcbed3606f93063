"""What is said about a fit, in the names and labels of its data."""

import numpy as np

from ..._support.arrays import Array
from ..._support.notices import warn
from ..._tensors.ranks import degrees_of_freedom, feasible_rank
from ..containers.axes import Axes
from ..containers.labels import listed, quoted, text_of
from ..result import Estimate

_LISTED_VARIABLES = 12
_LISTED_COEFFICIENTS = 6
_LABEL_WIDTH = 16


def summary_of(estimate: Estimate, axes: Axes | None) -> str:
    """Return what `print(fit)` shows. A row with nothing to say is left out."""
    shape, rank = estimate.tensor.shape, estimate.tensor.rank
    names = [*map(text_of, axes.names)] if axes else [f"mode {k}" for k in range(len(shape))]
    parameters = degrees_of_freedom(shape, feasible_rank(rank, shape))
    explained = f"explained variance {estimate.explained_variance:.4g}"
    rows = {
        "modes": ", ".join(names) if axes else "",
        "rank": f"{rank}, {parameters:,} parameters",
        "weight decay": f"{estimate.decay:.3g}" if estimate.decay else "",
        "ridge": ("shrinks like " if estimate.decay else "") + f"{estimate.ridge:.3g}",
        "standardized": ", ".join(names[mode] for mode in estimate.units.modes),
        "smooth": ", ".join(names[mode] for mode in estimate.smooth),
        "centred": ", ".join(names[mode] for mode in estimate.centred),
        "left out": f"{estimate.outliers} gross outliers" if estimate.outliers else "",
        "coefficients": _listing(estimate.coefficients),
        "fitted error": f"{estimate.error:.3g}, {explained}",
        **_held_out_rows(estimate, axes),
        "models tried": str(len(estimate.path) or 1),
        "converged": f"{'yes' if estimate.stop.converged else 'no'}: {estimate.stop.reason}",
    }
    lines = [f"  {name:<{_LABEL_WIDTH}}{value}" for name, value in rows.items() if value]
    return "\n".join([f"Fit of a tensor of shape {shape}", *lines])


def _held_out_rows(estimate: Estimate, axes: Axes | None) -> dict[str, str]:
    error, in_seen_slices = estimate.held_out_error, estimate.error_in_seen_slices
    if error is None:
        reason = ", as this is a warm start" if estimate.is_warm else ""
        return {"held-out error": f"nothing was held out{reason}"}
    of_means = estimate.error_of_slice_means
    beside = "" if of_means is None else f", where slice means have {of_means:.3g}"
    return {
        "held-out error": f"{error:.3g}{beside}",
        "in seen slices": "" if in_seen_slices in (None, error) else f"{in_seen_slices:.3g}",
        "by variable": _errors_by_variable(estimate, axes),
    }


def _errors_by_variable(estimate: Estimate, axes: Axes | None) -> str:
    """List each variable's held-out error, or of many variables those with the largest."""
    errors = np.array(estimate.variable_errors)
    if not len(errors):
        return ""
    labels = axes.each[estimate.units.modes[0]].labels if axes else range(len(errors))
    shown = np.sort(np.argsort(-errors)[:_LISTED_VARIABLES])
    lines = [
        f"{text_of(labels[at])}: " + ("not known" if np.isnan(errors[at]) else f"{errors[at]:.3g}")
        for at in shown
    ]
    if len(shown) < len(errors):
        lines.append(f"and {len(errors) - len(shown)} more, whose errors are no larger")
    return ("\n  " + " " * _LABEL_WIDTH).join(lines)


def _listing(coefficients: Array | None) -> str:
    if coefficients is None:
        return ""
    if coefficients.ndim > 1 or len(coefficients) > _LISTED_COEFFICIENTS:
        return f"an array of shape {coefficients.shape}"
    return ", ".join(f"{value:.4g}" for value in coefficients)


def warn_of_empty_slices(counts: Array, mode: int, axes: Axes | None) -> None:
    """Name the slices of a mode in which `counts`, of their observations, are zero."""
    if len(empty := np.flatnonzero(counts == 0)):
        which = f"mode {mode} (index {listed(empty)})"
        if axes:
            axis = axes.each[mode]
            which = f"mode {mode}, {quoted(axis.name)} ({listed(axis.labels[empty])})"
        warn(
            f"Nothing is observed in {len(empty)} of the {len(counts)} slices of {which}, so the "
            "data does not determine them."
        )
