"""What `fit` returns: an estimate, with the labels of its data."""

import copy
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ..._designs.base import Design, operator_of
from ..._support.arrays import Array, Shape
from ..._support.containers import computed
from ..._support.fields import is_complex
from ..._support.inputs import one_of, require_real
from ..._support.notices import warn
from ..._support.sparse import is_sparse
from ..._tensors.storage import FIT_FORMAT, write_archive
from ..._tensors.tucker import TuckerTensor
from ..containers.arrays import is_dataset
from ..containers.axes import Axes, Axis, mode_of
from ..containers.known_entries import stored_among_zeros
from ..containers.long_tables import LongTable
from ..containers.matching import Placement, opened_for
from ..containers.misreading import warn_of_new_lookalikes
from ..containers.scalars import offsets
from ..containers.tables import as_table
from ..containers.xarray_objects import dataset_of
from ..extension.extend import extended, extended_sparse
from ..result import Estimate, PathPoint, expected, warning_of
from ..selection.warm_start import Initial
from .intervals import Intervals
from .new_labels import initial_from_fit, initial_from_tensor, locate_rows
from .pickling import with_lambda, without_lambda
from .plot import figure_of
from .storage import members_of
from .summary import summary_of, warn_of_empty_slices


class Fit:
    """An estimate, and how it was chosen. `fit`, `complete`, `decompose` and `load` make these."""

    def __init__(self, estimate: Estimate, axes: Axes | None = None) -> None:
        self._estimate, self._axes = estimate, axes

    def __repr__(self) -> str:
        return summary_of(self._estimate, self._axes)

    def __getstate__(self) -> dict[str, Any]:
        estimate, loss = without_lambda(self._estimate)
        return vars(self) | {"_estimate": estimate, "_loss": loss}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._estimate = with_lambda(self._estimate, vars(self).pop("_loss", None))

    def __copy__(self) -> "Fit":
        return Fit(self._estimate, self._axes)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        return Fit(*copy.deepcopy((self._estimate, self._axes), memo))

    @property
    def tensor(self) -> TuckerTensor:
        """The estimate: log-odds under the logistic loss, and log-rates under the Poisson loss."""
        return self._estimate.tensor

    @property
    def rank(self) -> Shape:
        """The rank of `tensor`."""
        return self.tensor.rank

    @property
    def labels(self) -> dict[Hashable, Array] | None:
        """For each mode's name, its labels in order. It is `None` for a plain array."""
        return {axis.name: axis.labels for axis in self._axes.each} if self._axes else None

    @property
    def ridge(self) -> float:
        """The ridge of the final fit or, under weight decay, the one that shrinks as much."""
        return self._estimate.ridge

    @property
    def decay(self) -> float:
        """The strength λ of the weight decay that was chosen, or 0."""
        return self._estimate.decay

    @property
    def smooth(self) -> tuple[int, ...]:
        """The positions of the modes that were taken as smooth."""
        return self._estimate.smooth

    @property
    def coefficients(self) -> Array | None:
        """γ, if there were scalar covariates: for each a number, or an array like a response."""
        return self._estimate.coefficients

    @property
    def converged(self) -> bool:
        """Whether the fit ran to its end.

        That is a minimum of the cost or, for a model that held-out data chose, the end of the
        steps with which it was validated.
        """
        return self._estimate.stop.converged

    @property
    def error(self) -> float:
        """The relative error of `predict` on the observations that were fitted, by their weights.

        It says how closely they are reproduced. For the error elsewhere, see `held_out_error`.
        """
        return self._estimate.error

    @property
    def explained_variance(self) -> float:
        """On the same observations, 1 − (squared error) / (variance about their mean)."""
        return self._estimate.explained_variance

    @property
    def held_out_error(self) -> float | None:
        """The chosen model's error on observations that it was not fitted to, if any were held out.

        For an array it estimates the error at its holes. For the squared loss it is the relative
        error. In general it is the square root of the deviance over that of the zero tensor.
        """
        return self._estimate.held_out_error

    @property
    def path(self) -> tuple[PathPoint, ...]:
        """Each candidate that was tried, in order.

        It has a `rank`, a `ridge`, a `held_out_error`, a `decay`, and the name of its `model`.
        """
        return self._estimate.path

    def predict(self, design: Any, *, covariates: Any = None, unknown: str = "error") -> Array:
        """Return the expected observations under a new design, or for the rows of a long table.

        These are probabilities under the logistic loss, and rates under the Poisson loss.

        Args:
            design: A design, or a table with a column of labels for each mode.
            covariates: The scalar covariates of the new samples, if the fit had any. The columns
                of a table are matched by name with those of the fitted table.
            unknown: What a label gets that the fit has not seen. With `"error"` it is refused.
                With `"estimate"`, a date or number is interpolated if neighbouring slices are
                alike, and any other label gets the mean slice of its mode. Among times, one of
                another kind, such as text or a time with a zone, is always refused.

        Returns:
            One value per measurement or row. Array responses keep their shape, and a fit of
                several variables gives a column for each.
        """
        if rows := self._rows(design, covariates, unknown):
            return self._by_row(_entries(*rows))
        operator = operator_of(design)
        if design.shape != (shape := self.tensor.shape):
            raise ValueError(f"The design has shape {design.shape}, but the fit has {shape}.")
        operator.require_field(self.tensor.core)
        values = operator.measure(self.tensor)
        if self.coefficients is not None:
            names = self._estimate.covariate_names
            values = values + offsets(covariates, self.coefficients, names, operator)
        values = expected(self._estimate.loss, values)
        return values.reshape(-1, *operator.response_shape)

    def predict_interval(
        self, design: Any, *, covariates: Any = None, unknown: str = "error", level: float = 0.9
    ) -> tuple[Array, Array]:
        """Return bounds `(lower, upper)` for a new observation of each measurement, with its noise.

        They come from the residuals that the fit held out, so they are wide where those were
        large, and may be lopsided.

        Args:
            design: As for `predict`. Its measurements must be of the kind that was fitted.
            covariates: As for `predict`.
            unknown: As for `predict`. An unknown label gets the bounds of an empty slice.
            level: The share of new observations that should lie within their bounds.

        Raises:
            ValueError: Under a binary loss, or if too little was held out for this level.
        """
        self._require_real("predict_interval")
        if rows := self._rows(design, covariates, unknown):
            estimate, indices = rows
            return Intervals(estimate, level).of_entries(self._by_row(_entries(*rows)), indices)
        intervals, predictions = (
            Intervals(self._estimate, level),
            self.predict(design, covariates=covariates),
        )
        if is_complex(predictions):
            raise TypeError("Complex measurements have no bounds. predict gives their values.")
        return intervals.of_design(operator_of(design), predictions)

    def fill(self, data: Any, *, observed: Any = None, keep_labels: bool = False) -> Any:
        """Return the known entries of `data`, and predictions at its holes, in a new array.

        An array, a `DataArray` or a wide table goes by position. A long table is matched by label,
        and gives its value columns: it gains no rows.

        Args:
            data: Anything that `complete` takes.
            observed: As for `complete`.
            keep_labels: Match by name and label, in any order and for any part of the labels, and
                return the kind of object that was given, with its labels and attributes.
        """
        return self._fill(data, observed, keep_labels)

    def fill_interval(
        self, data: Any, *, observed: Any = None, keep_labels: bool = False, level: float = 0.9
    ) -> tuple[Any, Any]:
        """Return bounds `(lower, upper)` for the holes, each in the form that `fill` gives.

        At a known entry both bounds are its value. See `predict_interval` for the rest.

        Args:
            data: As for `fill`.
            observed: As for `fill`.
            keep_labels: As for `fill`.
            level: The share of the holes whose values should lie within their bounds.
        """
        self._require_real("fill_interval")
        return self._fill(data, observed, keep_labels, Intervals(self._estimate, level))

    def _fill(
        self, data: Any, observed: Any, keep_labels: bool, intervals: Intervals | None = None
    ) -> Any:
        """Return the filled data or, with `intervals`, the pair of its bounds.

        A long table is read only at its holes, and an array is formed whole.
        """
        self._require_no_covariates("fill")
        self._require_real("fill")
        source = opened_for(self._axes, data, observed)
        if isinstance(source, LongTable):
            numbers = source.numbers(observed)
            holes = np.nonzero(np.isnan(numbers))
            placement = Placement(self._axes, self.tensor.shape, source, source.shape)
            indices = placement.indices(source.indices(*holes))
            numbers[holes] = _entries(self._estimate, indices)
            shown: Callable[[Array], Any]
            shown = source.with_numbers if keep_labels else source.like_values
            if intervals is None:
                return shown(numbers)
            return tuple(map(shown, intervals.of_holes(numbers, holes, indices)))
        known, _ = source.known(observed)
        is_by_label = keep_labels or is_dataset(data)  # a dataset's variables have no position
        axes = self._axes if is_by_label else None
        placement = Placement(axes, self.tensor.shape, source, known.shape)
        filled = expected(self._estimate.loss, placement.part_of(self.tensor).to_dense())
        filled[known.indices] = known.values
        shown = source.with_numbers if keep_labels else np.asarray
        if intervals is None:
            return shown(filled)
        is_hole = np.ones(filled.shape, bool)
        is_hole[known.indices] = False
        holes = np.nonzero(is_hole)
        return tuple(map(shown, intervals.of_holes(filled, holes, placement.indices(holes))))

    def extend(self, data: Any, *, mode: Any = 0, observed: Any = None) -> "Fit":
        """Return a fit of new slices along a mode, in which the core and the other factors stay.

        Each slice is fitted alone, under this fit's loss, units and shrinkage.

        Args:
            data: Anything that `complete` takes, with all the modes. Labels are matched in the
                other modes, and those that the data lacks are holes.
            mode: The position or the name of the mode.
            observed: As for `complete`.
        """
        self._require_no_covariates("extend")
        self._require_real("extend")
        estimate, axes, shape = self._estimate, self._axes, self.tensor.shape
        mode = mode_of(mode, axes, len(shape), "mode")
        source = opened_for(axes, data, observed, mode)
        has_zeros = estimate.absent_is_zero and observed is None and is_sparse(computed(data))
        known = stored_among_zeros(computed(data)) if has_zeros else source.known(observed)[0]
        if not all(known.shape):
            raise ValueError("The table has no rows, and so no new slices.")
        placement = Placement(axes, shape, source, known.shape, mode)
        known = placement.entries(known)
        if axes:
            own = source.axes and source.axes.each[placement.order[mode]]
            if own:
                warn_of_new_lookalikes(axes.each[mode], own)
            axes = axes.with_axis(mode, own or Axis.numbered(None, known.shape[mode]))
        if has_zeros:
            return Fit(extended_sparse(estimate, mode, known), axes)
        result = extended(estimate, mode, known)
        counts = np.bincount(known.indices[mode], minlength=known.shape[mode])
        warn_of_empty_slices(counts, mode, axes)
        return reported(result, axes)

    def plot(self) -> Any:
        """Return a Matplotlib figure of the path, and below it of each mode's leading factors.

        Where there is no path, the singular values take its place.
        """
        self._require_real("plot")
        return figure_of(self._estimate, self._axes)

    def to_xarray(self) -> Any:
        """Return a `Dataset` with `core` and one `factor_<name>` per mode, over its labels."""
        unnamed = (Axis.numbered(f"dim_{k}", size) for k, size in enumerate(self.tensor.shape))
        return dataset_of(self.tensor, self._axes or Axes(tuple(unnamed)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an `.npz` file at exactly `path`. A failed write leaves an old file whole.

        A loss that is your own function is left out, with a warning.
        """
        write_archive(path, FIT_FORMAT, members_of(self._estimate, self._axes))

    def _require_real(self, action: str) -> None:
        if is_complex(self.tensor.core):
            raise TypeError(
                f"{action} takes only a real fit, but this one is complex. Read its tensor's "
                "factors or to_dense(), or fit new data on a ComplexFixedRankTucker."
            )

    def _require_no_covariates(self, action: str) -> None:
        if self.coefficients is not None:
            raise ValueError(
                f"This fit has scalar covariates, whose values at new entries {action} cannot "
                "know. Use predict(design, covariates=...)."
            )

    def _rows(
        self, design: Any, covariates: Any, unknown: str
    ) -> tuple[Estimate, list[Array]] | None:
        """Check the arguments of `predict`, and return `locate_rows` if `design` is a table."""
        estimates_unknown = one_of(unknown, "value of unknown", ("error", "estimate")) == "estimate"
        if covariates is not None and self.coefficients is None and np.size(covariates):
            raise ValueError("covariates were given, but this fit was made without any.")
        table = None if isinstance(design, Design) else as_table(design)
        if table is None:
            return None
        if self._axes is None:
            raise TypeError(
                "This fit is of a plain array, and has no labels to match a table with. Give the "
                "positions as an EntryDesign."
            )
        return locate_rows(self._estimate, self._axes, table, estimates_unknown)

    def _by_row(self, values: Array) -> Array:
        """Give the predictions for a table a column for each variable, if the fit has several."""
        if self._axes and self._axes.has_variables:
            return values.reshape(-1, self._axes.shape[-1])
        return values


def _entries(estimate: Estimate, indices: Sequence[Array]) -> Array:
    """Return the expected observations at some entries, given by a vector for each mode."""
    return expected(estimate.loss, estimate.tensor.entries(np.transpose(indices)))


def reported(estimate: Estimate, axes: Axes | None = None) -> Fit:
    """Return the fit, after a warning if it did not converge."""
    if not estimate.stop.converged:
        warn(warning_of(estimate.stop))
    return Fit(estimate, axes)


def as_initial(given: Any, axes: Axes | None, shape: Shape, field: type = float) -> Initial | None:
    """Return the start that the option `initial` gives, for data of these axes, shape and field."""
    if given is None:
        return None
    if isinstance(given, Fit):
        initial = initial_from_fit(given._estimate, given._axes, axes, shape)
    else:
        initial = initial_from_tensor(given, shape)
    if field is complex:
        return Initial(complex(1) * initial.tensor)
    require_real(initial.tensor.core.dtype, "For real data, initial")
    return initial
