"""Scalar covariates as users hold them: a vector, a matrix or a table."""

from typing import Any

from ..._designs.measurement_operator import MeasurementOperator
from ..._support.arrays import Array
from ..._support.inputs import finite_array
from .labels import listed, quoted
from .tables import as_table


def scalar_columns(covariates: Any, operator: MeasurementOperator) -> Array:
    """Return the covariates as a finite matrix, with one row for each sample of a design.

    If the design measures a full array, each entry is a sample, and they may come in its shape.
    """
    array, samples = finite_array(covariates, "covariates"), operator.count // operator.per_sample
    if operator.is_identity and array.shape[: len(operator.shape)] == operator.shape:
        array = array.reshape(samples, *array.shape[len(operator.shape) :])
    if array.ndim > 2 or array.shape[:1] != (samples,):
        raise ValueError(
            f"The design has {samples} samples, so covariates must have shape ({samples}, m), but "
            f"the shape is {array.shape}."
        )
    return array if array.ndim == 2 else array[:, None]


def column_names(covariates: Any, count: int) -> list[str]:
    """Return what a message calls each column."""
    table = as_table(covariates)
    if table is None or len(table.columns) != count:
        return [f"column {at}" for at in range(count)]
    return [f"column {quoted(name)}" for name in table.columns]


def text_names(covariates: Any) -> tuple[str, ...]:
    """Return the names of a table's columns if they are distinct texts, and otherwise none."""
    table = as_table(covariates)
    names = [] if table is None else table.columns
    are_names = len({name for name in names if isinstance(name, str)}) == len(names)
    return tuple(map(str, names)) if are_names else ()


def offsets(
    covariates: Any, coefficients: Array, names: tuple[str, ...], operator: MeasurementOperator
) -> Array:
    """Return Zγ, what the covariates Z add to each measurement of a design.

    `coefficients` are the fit's γ, and `names` those of the columns that it was fitted to. If Z has
    names too, its columns are matched by them.
    """
    count = len(coefficients)
    if covariates is None:
        raise ValueError(f"This fit has {count} scalar covariates: pass theirs as covariates=.")
    columns = scalar_columns(covariates, operator)
    if columns.shape[1] != count:
        raise ValueError(f"covariates has {columns.shape[1]} columns, but the fit had {count}.")
    if names and (given := text_names(covariates)):
        if absent := [name for name in names if name not in given]:
            raise ValueError(f"covariates has no column {listed(absent)}. It has {listed(given)}.")
        columns = columns[:, [given.index(name) for name in names]]
    if coefficients.size != count * operator.per_sample:
        raise ValueError(
            f"The design makes {operator.per_sample} measurements of a sample, but the fit has "
            f"coefficients for {coefficients.size // count}."
        )
    return (columns @ coefficients.reshape(count, -1)).ravel()
