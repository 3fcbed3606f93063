"""xarray's objects: reading their axes, putting other numbers in them, and making a dataset."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._support.arrays import Array
from ..._support.extras import import_extra, is_instance
from ..._tensors.tucker import TuckerTensor
from .axes import Axes, Axis, unused_name
from .labels import pandas_module
from .tables import index_axis

# The keys of an `encoding` by which values are packed into a narrower type (the CF conventions,
# section 8.1, and Zarr's filters), and those that mean something only for that type.
_PACKING = {"scale_factor", "add_offset", "_Unsigned", "filters"}
_OF_THE_STORED_TYPE = {"dtype", "rasterio_dtype", "_FillValue", "missing_value", "fill_value"}
# The attributes that state a range of the values. netCDF masks what is outside a valid one.
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")


def axes_of(array: Any) -> tuple[Axis, ...]:
    """Return the axes of a `DataArray`. A dimension with no coordinate of its own is numbered."""

    def axis(name: Hashable, size: int) -> Axis:
        if is_instance(array.xindexes.get(name), "xarray.indexes.PandasIndex"):
            return index_axis(name, array.xindexes[name].to_pandas_index())
        if name in array.coords and array.coords[name].dims == (name,):
            return Axis(name, np.asarray(array.coords[name]))
        return Axis.numbered(name, size)

    return tuple(map(axis, array.dims, array.shape))


def with_data(array: Any, numbers: Array) -> Any:
    """Return a copy of a `DataArray` or a `Variable` with other numbers, which a file will hold.

    xarray remembers how the old numbers were stored, and would write the new ones in the same way.
    A fill would then be rounded to an integer, or wrap around the range that the packing holds.
    So the packing is dropped, and so is any stated range that no longer holds.
    """
    copy = array.copy(data=numbers)
    is_integer = np.dtype(array.encoding.get("dtype", float)).kind != "f"
    is_packed = any(array.encoding.get(key) for key in _PACKING)
    if is_integer or is_packed:
        dropped = _PACKING | _OF_THE_STORED_TYPE
        copy.encoding = {key: item for key, item in array.encoding.items() if key not in dropped}
    for name in _RANGES:
        # The range of a packed variable is in its packed units.
        if name in copy.attrs and (is_packed or not _holds(name, copy.attrs[name], numbers)):
            del copy.attrs[name]
    return copy


def _holds(name: str, stated: Any, numbers: Array) -> bool:
    """Return whether the numbers are within one of `_RANGES`. One that is text binds no reader."""
    limits = np.ravel(stated)
    if limits.dtype.kind not in "iuf" or not limits.size:
        return True
    lowest = -np.inf if name == "valid_max" else limits.min()
    highest = np.inf if name == "valid_min" else limits.max()
    return bool(((lowest <= numbers) & (numbers <= highest)).all())


def dataset_of(tensor: TuckerTensor, axes: Axes) -> Any:
    """Return a `Dataset` with `core`, and a `factor_<name>` over each mode and `component_<name>`.

    A name that is already taken gets an underscore.
    """
    xarray = import_extra("xarray", "xarray")
    taken = ["core"]

    def claim(name: Any) -> str:
        taken.append(unused_name(str(name), taken))
        return taken[-1]

    dims = [claim(name) for name in axes.names]
    components = [claim(f"component_{name}") for name in axes.names]
    dataset = xarray.Dataset({"core": (components, tensor.core.copy())})
    for axis, dim, component, factor in zip(axes.each, dims, components, tensor.factors):
        dataset[claim(f"factor_{axis.name}")] = [dim, component], factor.copy()
        if axis.levels:
            names = (f"{dim}_level_{k}" if n is None else n for k, n in enumerate(axis.levels))
            index = pandas_module().MultiIndex.from_tuples(axis.labels, names=[*map(claim, names)])
            dataset = dataset.assign_coords(xarray.Coordinates.from_pandas_multiindex(index, dim))
        elif not axis.is_numbered:
            dataset = dataset.assign_coords({dim: (dim, _coordinate(axis.labels))})
    return dataset


def _coordinate(labels: Array) -> Any:
    """Return labels for xarray. Periods, intervals and times with a zone need a pandas index."""
    first = labels[0]
    is_span = is_instance(first, "pandas.Period") or is_instance(first, "pandas.Interval")
    if is_span or getattr(first, "tzinfo", None):
        return pandas_module().Index(labels.tolist())
    return labels.astype(np.float32) if labels.dtype == np.float16 else labels.copy()
