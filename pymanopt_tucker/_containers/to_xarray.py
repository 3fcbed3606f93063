"""A tensor as an xarray `Dataset`."""

from typing import Any

from .._support.extras import import_extra
from .._tensors.tucker import TuckerTensor
from .axes import Axes, unused_name


def dataset_of(tensor: TuckerTensor, axes: Axes) -> Any:
    """`core`, and a `factor_<name>` over each mode and its `component_<name>`."""
    xarray, pandas = (import_extra(name, "xarray") for name in ("xarray", "pandas"))
    taken: list[Any] = ["core"]

    def unused(name: str) -> str:
        taken.append(unused_name(name, taken))
        return taken[-1]

    dims = [unused(str(name)) for name in axes.names]
    components = [unused(f"component_{name}") for name in axes.names]
    variables, coordinates = {"core": (components, tensor.core.copy())}, {}
    for axis, dim, component, factor in zip(axes.each, dims, components, tensor.factors):
        variables[unused(f"factor_{axis.name}")] = ([dim, component], factor.copy())
        if not axis.is_numbered:
            labels = axis.labels.copy()
            if getattr(labels[0], "tzinfo", None):
                labels = pandas.Index(labels)  # NumPy has no dtype for times with a zone
            coordinates[dim] = (dim, labels)
    return xarray.Dataset(variables, coordinates)
