"""Comparisons on many problems: each combination of a grid's values, several times over.

A *setting* is one such combination, and a *trial* is one comparison at a setting. Each trial draws
its problem from a seed that depends only on the study's seed, the setting's values and the number
of the repeat. So trials can run in any order and in any process, and a study with a larger grid or
more repeats holds the same problems as the smaller one.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence, Set
from concurrent.futures import Executor, Future
from dataclasses import replace
from functools import partial
from inspect import signature
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from .._manifolds.points import random_point
from .._problems.any_problem import shrunk
from .._problems.estimation import EstimationProblem
from .._support.inputs import non_negative, whole_numbers
from .._support.notices import warn
from .._support.progress import Progress
from .compare import compared, require_optimizers, warn_of_flaws
from .comparison import Comparison
from .runs import excess_costs
from .trials import RESERVED_NAMES, Study, Trial, describe, label_of


def study(
    make: Callable[..., Any],
    optimizers: Mapping[str, Optimizer] | Callable[..., Mapping[str, Optimizer]],
    grid: Mapping[str, Any] | None = None,
    *,
    repeats: int = 10,
    target: float | None = 1e-8,
    executor: Executor | None = None,
    rng: Any = None,
) -> Study:
    """Compare optimizers on random problems, at every combination of a grid's values.

    All the optimizers get the same problems and the same starts, as in `compare`. A run has
    *solved* its problem once its error is at most `target`, and ends there. Ctrl-C ends the study,
    and returns the comparisons that are complete.

    Args:
        make: Is called as `make(rng=generator, **setting)`, and returns `(problem, truth)` or
            `(problem, truth, start)`. The truth is as in `compare`, so it may be a function.
            If `truth` is `None`, the error is the cost's excess over the least that any run found,
            as a share of the start's excess, and the optimizers stop by their own rules.
        optimizers: The optimizers, by name. Or a function that is called as
            `optimizers(**setting)` and returns them, under the same names at every setting.
        grid: The values to try for each of `make`'s arguments, by name.
        repeats: How many problems are drawn at each setting.
        target: The error at which a problem is solved. With `None`, as suits noisy problems, each
            run goes on to its own end.
        executor: A `concurrent.futures.Executor` on which the comparisons run side by side. Those
            that share cores slow each other down, which spoils the times but nothing else.
        rng: The source of the problems' seeds.

    Returns:
        The study. It prints as a table, and has `to_frame()`, `plot()`, `plot_against()`,
        `plot_phase()` and `plot_profile()`.
    """
    grid = _checked_grid(grid)
    _require_signature(make, grid)
    target = None if target is None else non_negative(target, "target")
    if np.iterable(repeats) or (repeats := whole_numbers(repeats, "repeats")[0]) < 1:
        raise ValueError(f"repeats must be one positive integer, but is {repeats!r}.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, but is {executor!r}. For a Dask "
            "client, pass client.get_executor()."
        )

    entropy = int(np.random.default_rng(rng).integers(2**63))
    settings = [dict(zip(grid, values)) for values in product(*grid.values())]
    fields = _optimizers_at(settings, optimizers)
    # Every setting is tried once before any is repeated, so a bad one is met early, and a study
    # that is cut short still covers the grid.
    jobs = [
        partial(_trial, make, field, target, setting, repeat, entropy)
        for repeat in range(repeats)
        for setting, field in zip(settings, fields)
    ]
    trials = _run_all(jobs, executor, first_round=len(settings))
    if trials:
        warn_of_flaws([trial.comparison for trial in trials])
    return Study(grid, list(fields[0]), trials, target)


def _optimizers_at(settings: list[dict[str, Any]], optimizers: Any) -> list[dict[str, Optimizer]]:
    """Return the optimizers of each setting, all checked before any of them runs."""
    fields = []
    for setting in settings:
        field = optimizers(**setting) if callable(optimizers) else optimizers
        require_optimizers(field)
        fields.append(dict(field))
        if set(field) != set(fields[0]):
            raise ValueError(
                f"The optimizers must have the same names at every setting, but have {list(field)} "
                f"for {describe(setting)} and {list(fields[0])} for {describe(settings[0])}."
            )
    return fields


def _run_all(
    jobs: Sequence[Callable[[], Trial]], executor: Executor | None, first_round: int
) -> list[Trial]:
    """Run the jobs, and return in their order the trials that were completed.

    An exception among the `first_round` jobs is a mistake in the call, and is raised. A later one,
    such as the death of a worker, ends the study as Ctrl-C does, so that hours of work are kept.
    """
    trials: list[Trial] = []
    futures: list[Future[Trial]] = []
    progress = Progress("Studying")
    try:
        if executor is not None:
            futures.extend(map(executor.submit, jobs))
        for number, job in enumerate(jobs):
            progress.show(f"{number} of {len(jobs)} comparisons are done")
            trials.append(futures[number].result() if futures else job())
        return trials
    except KeyboardInterrupt:
        cause = "was interrupted"
    except Exception as error:
        if len(trials) < first_round:
            raise
        cause = f"was ended by {error!r}"
    finally:
        progress.clear()
        for future in futures:
            future.cancel()
    for future in futures[len(trials) :]:
        if future.done() and not future.cancelled() and future.exception() is None:
            trials.append(future.result())
    warn(f"The study {cause}. It holds {len(trials)} of its {len(jobs)} comparisons.")
    return trials


def _trial(
    make: Callable[..., Any],
    optimizers: dict[str, Optimizer],
    target: float | None,
    setting: dict[str, Any],
    repeat: int,
    entropy: int,
) -> Trial:
    """Draw one problem, and compare the optimizers on it.

    This is what an executor is sent, so it depends on its arguments alone. `entropy` is the
    study's seed. No optimizer may catch Ctrl-C here, as a comparison with one
    run cut short would count that run as unsolved.
    """
    labels = sorted((name, label_of(value)) for name, value in setting.items())
    digest = hashlib.sha256(repr(labels).encode()).digest()  # `hash` differs between processes
    rng = np.random.default_rng([entropy, repeat, *digest])
    problem, truth, start = _unpacked(make(rng=rng, **setting), setting)
    if start is None and not isinstance(problem, EstimationProblem):
        start = shrunk(problem, random_point(problem.manifold, rng))
    goal = None if truth is None else target
    comparison = compared(problem, optimizers, start, truth, goal, catches_interrupts=False)
    if truth is None:
        comparison = _with_errors_from_costs(comparison)
    return Trial(setting, repeat, comparison)


def _with_errors_from_costs(runs: Comparison) -> Comparison:
    """Take as the error the share of the best run's decrease that is still to be made.

    This is the convergence test of Moré and Wild (SIAM Journal on Optimization, 2009).
    """
    measured = {
        name: replace(run, errors=excess / (excess[0] or 1))
        for (name, run), excess in zip(runs.items(), excess_costs(runs))
    }
    return Comparison(measured, "excess cost, relative to the start's")


def _unpacked(made: Any, setting: dict[str, Any]) -> tuple[pymanopt.Problem, Any, Any]:
    """Return the problem, the truth and the start, if any, from what `make` returned."""
    where = f" for {describe(setting)}" if setting else ""
    is_sequence = isinstance(made, tuple | list)
    if not (is_sequence and len(made) in (2, 3) and isinstance(made[0], pymanopt.Problem)):
        kinds = ", ".join(type(item).__name__ for item in (made if is_sequence else [made]))
        raise TypeError(
            "make must return (problem, truth) or (problem, truth, start), with a "
            f"pymanopt.Problem first, but returned ({kinds}){where}. The truth may be None."
        )
    return made[0], made[1], made[2] if len(made) == 3 else None


def _checked_grid(grid: Any) -> dict[str, list[Any]]:
    """Return the grid with a list of distinct values under each name."""
    if grid is None:
        return {}
    if not isinstance(grid, Mapping):
        raise TypeError(
            "grid must be a dict from make's arguments to lists of values, such as "
            f"{{'condition': [1, 10]}}, but is of type {type(grid).__name__}."
        )
    checked = {}
    for name, values in grid.items():
        if not isinstance(name, str) or name in RESERVED_NAMES:
            raise ValueError(
                f"The grid cannot have the name {name!r}. Its names must be strings, and the study "
                f"itself uses {', '.join(RESERVED_NAMES)}."
            )
        if isinstance(values, str | bytes | Real | Mapping) or not np.iterable(values):
            raise TypeError(
                f"grid[{name!r}] must be a list of values, but is {values!r}. For that value "
                f"alone, write [{values!r}]."
            )
        checked[name] = sorted(values, key=label_of) if isinstance(values, Set) else list(values)
        labels = [label_of(value) for value in checked[name]]
        if not labels:
            raise ValueError(f"grid[{name!r}] is empty, so there is no setting to try.")
        if repeated := [label for label in labels if labels.count(label) > 1]:
            raise ValueError(
                f"grid[{name!r}] has several values that read as {repeated[0]}. If they differ, "
                "put names in the grid, and have make look the values up."
            )
    return checked


def _require_signature(make: Any, grid: dict[str, list[Any]]) -> None:
    if not callable(make):
        raise TypeError(f"make must be a function that returns a problem, but is {make!r}.")
    try:
        signature(make).bind(rng=None, **grid)
    except TypeError as error:
        raise TypeError(
            f"make{signature(make)} must take rng and the grid's names {list(grid)} as keywords, "
            f"and need nothing else: {error}."
        ) from None
