"""Runs as a table of text."""

import re
from collections.abc import Mapping

import numpy as np

from .recording import Run


def table_of(runs: Mapping[str, Run]) -> str:
    """One row per run, about its last iterate."""
    columns = {
        "optimizer": [str(name) for name in runs],
        "iterations": [str(len(run.costs) - 1) for run in runs.values()],
        "seconds": [f"{run.result.time:.3f}" for run in runs.values()],
        "cost": [f"{run.costs[-1]:.6e}" for run in runs.values()],
        "error": [f"{run.errors[-1]:.2e}" for run in runs.values()],
        "stopped because": [_reason(run) for run in runs.values()],
    }
    if all(np.isnan(run.errors[0]) for run in runs.values()):
        del columns["error"]
    aligned = []
    for title, cells in columns.items():
        align = str.ljust if title in ("optimizer", "stopped because") else str.rjust
        width = max(map(len, [title, *cells]))
        aligned.append([align(cell, width) for cell in [title, *cells]])
    return "\n".join("  ".join(row).rstrip() for row in zip(*aligned))


def _reason(run: Run) -> str:
    """Pymanopt's sentence, less the counts that have their own columns."""
    reason = re.sub(r"^Terminated - | after \d.*$", "", str(run.result.stopping_criterion))
    return reason if getattr(run.result, "converged", True) else f"{reason} (not converged)"
