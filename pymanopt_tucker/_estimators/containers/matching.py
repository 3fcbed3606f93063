"""Opening data for a new fit or for an earlier one, and finding its entries in that fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.extras import is_instance
from ..._support.sparse import Entries
from ..._tensors.tucker import TuckerTensor
from .arrays import ArraySource, is_dataset, opened_array
from .axes import Axes
from .long_tables import LongTable, asked_for, for_fit
from .tables import as_table


def opened(data: Any, modes: Any, values: Any, besides: Sequence[Any]) -> ArraySource | LongTable:
    """Open the data of a new fit. `besides` are the other options that may name a column."""
    table, is_series = as_table(data), is_instance(data, "pandas.Series")
    if table is not None and (is_series or modes is not None or values is not None):
        return asked_for(table, modes, values, _names_among(besides))
    if modes is not None or (values is not None and not is_dataset(data)):
        raise TypeError(
            "modes and values name the columns of a table of pandas, Polars or PyArrow, but the "
            f"data is of type {type(data).__name__}."
        )
    return opened_array(data, values)


def opened_for(
    axes: Axes | None, data: Any, observed: Any, new_mode: int | None = None
) -> ArraySource | LongTable:
    """Open data for a fit with these axes, which may be extended along `new_mode`.

    A table is long if the fit has more than two modes, or if it has a column for each of them.
    """
    table = as_table(data)
    new_variables = bool(axes and axes.has_variables and new_mode == len(axes.each) - 1)
    if table is None:
        if axes and axes.has_variables and is_dataset(data) and not new_variables:
            fitted = [name for name in axes.each[-1].labels if name in data]
            return opened_array(data, fitted or None)
        return opened_array(data)
    is_series = is_instance(data, "pandas.Series")
    if axes and (is_series or len(axes.each) > 2 or all(map(table.has, axes.key_names))):
        table.require(axes.key_names)
        return for_fit(table, axes, _names_among([observed]), new_variables)
    if is_series:
        raise TypeError("This fit is of a plain array, and has no labels to match a Series with.")
    return opened_array(data)


def _names_among(options: Sequence[Any]) -> list[Any]:
    return [option for option in options if isinstance(option, str | int)]


class Placement:
    """Where the entries of some data lie in a fit.

    Args:
        fitted: The fit's axes.
        shape: Its shape.
        source: The data. Without labels on both sides, it goes by position.
        data_shape: The data's shape.
        new_mode: A mode of the fit in which the data has slices of its own.

    Attributes:
        order: For each mode of the fit, that of the data.
        positions: For each mode of the fit, the position there of each of the data's slices.
        shape: The fit's shape, with the data's size in the new mode.
    """

    def __init__(
        self,
        fitted: Axes | None,
        shape: Shape,
        source: ArraySource | LongTable,
        data_shape: Shape,
        new_mode: int | None = None,
    ) -> None:
        given, self.order = source.axes, list(range(len(shape)))
        if fitted and given:
            self.order = fitted.order_in(given)
        sizes = list(shape)
        if new_mode is not None and len(data_shape) == len(shape):
            sizes[new_mode] = data_shape[self.order[new_mode]]
        self.shape, self.positions = tuple(sizes), [np.arange(size) for size in sizes]
        if fitted and given:
            for mode, (axis, at) in enumerate(zip(fitted.each, self.order)):
                if mode != new_mode:
                    find = axis.look_up if isinstance(source, LongTable) else axis.find
                    self.positions[mode] = find(given.each[at])
        elif data_shape != self.shape:
            but = "" if new_mode is None else f" They may differ only in mode {new_mode}."
            raise ValueError(f"The data has shape {data_shape}, but the fit has {shape}.{but}")

    def indices(self, indices: Sequence[Array]) -> tuple[Array, ...]:
        """Return the fit's indices of some entries of the data."""
        return tuple(positions[indices[at]] for positions, at in zip(self.positions, self.order))

    def entries(self, known: Entries) -> Entries:
        return Entries(self.shape, self.indices(known.indices), known.values)

    def part_of(self, tensor: TuckerTensor) -> TuckerTensor:
        """Return the fit's tensor, arranged as the data."""
        factors = [factor[rows] for factor, rows in zip(tensor.factors, self.positions)]
        return transposed(TuckerTensor(tensor.core, *factors), np.argsort(self.order).tolist())


def transposed(tensor: TuckerTensor, order: list[int]) -> TuckerTensor:
    """Return the tensor whose k-th mode is the mode `order[k]` of this one."""
    return TuckerTensor(tensor.core.transpose(order), *(tensor.factors[mode] for mode in order))
