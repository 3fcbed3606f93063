"""A fit in a file: format 2, as docs/saving.md describes it.

Arrays are members of the archive, and all else is JSON in the member `fit`. A reader ignores what
it does not know, and a field that a file never had has its default. So a field can be added without
a new format, as long as a reader that ignores it still predicts the same values. The JSON lists the
members that were written, whichever they are, so that a lost one is not taken for one never had.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._problems.losses import Loss, loss_from_record
from ..._solver.stopping import Stop
from ..._support.arrays import Array, Shape
from ..._support.inputs import float_array, require_shape
from ..._support.notices import warn
from ..._tensors.storage import part_names, tensor_parts
from ..._tensors.tucker import TuckerTensor
from ..containers.axes import Axes, Axis
from ..containers.label_codec import decoded, encoded
from ..containers.labels import object_array
from ..extension.row_priors import RowPrior
from ..result import Estimate, PathPoint
from ..selection.standardization import Standardization
from .intervals import calibration_in, calibration_members, implied_calibration_members

# The fields of `Estimate` that the JSON holds under their own names, with their types.
_PLAIN_FIELDS: dict[str, Callable[..., Any]] = {
    "ridge": float,
    "decay": float,
    "intercept": float,
    "dispersion": float,
    "error": float,
    "explained_variance": float,
    "held_out_error": float,
    "error_in_seen_slices": float,
    "is_warm": bool,
    "centred": lambda modes: tuple(map(int, modes)),
    "absent_is_zero": bool,
    "count": int,
    "outliers": int,
    "ordinary": lambda ends: tuple(map(float, ends)),
    "error_of_slice_means": float,
    "tuned_count": int,
    "tuned": tuple,
    "covariate_names": tuple,
    "smooth": lambda modes: tuple(map(int, modes)),
    "smooth_in_penalty": lambda modes: tuple(map(int, modes)),
    "variable_errors": lambda errors: tuple(map(float, errors)),
}

Members = Mapping[str, Array]
Json = dict[str, Any]


def members_of(estimate: Estimate, axes: Axes | None) -> dict[str, Array]:
    """Return the members of a fit's file, and warn of anything that they cannot hold."""
    members = _arrays_of(estimate)
    record = {
        name: convert(getattr(estimate, name))
        for name, convert in _PLAIN_FIELDS.items()
        if getattr(estimate, name) is not None
    }
    record |= {
        "loss": _loss_record(estimate.loss),
        "stop": [estimate.stop.reason, bool(estimate.stop.converged), estimate.stop.advice],
        "path": [[p.rank, p.ridge, p.held_out_error, p.decay] for p in estimate.path],
        "path_models": [point.model for point in estimate.path],
        "standardized": estimate.units.modes,
        "row_spreads": [prior.spread for prior in estimate.priors],
        "axes": axes and _axes_record(axes, members),
    }
    record["members"] = sorted(members)
    return members | {"fit": np.frombuffer(json.dumps(record).encode("ascii"), np.uint8)}


def fit_in(members: Members) -> tuple[Estimate, Axes | None]:
    """Invert `members_of`, and check that the members fit together.

    A fault can show as one of several errors, to which `load` adds the file's name.
    """
    record = json.loads(members["fit"].tobytes())
    for name in record.get("members") or _implied_members(record, members):
        if name not in members:
            raise KeyError(name)
    tensor = TuckerTensor(*tensor_parts(members))
    fields = {name: kind(record[name]) for name, kind in _PLAIN_FIELDS.items() if name in record}
    if record.get("has_level"):  # chosen for a model that is gone, so no warm start may keep them
        fields["tuned"] = ()
    modes = tuple(record["standardized"])
    if record.get("has_main_effects"):  # before "centred", they were in every mode that could be
        others = set(range(len(tensor.shape))) - set(fields.get("smooth_in_penalty", ()))
        fields["centred"] = tuple(sorted(others))
    standard = TuckerTensor(*tensor_parts(members, "standard_")) if modes else tensor
    if standard.shape != tensor.shape or len(record["row_spreads"]) != len(tensor.shape):
        raise ValueError(f"Its parts are not all those of a tensor of shape {tensor.shape}.")
    offsets = tuple(_member(members, f"offset_{mode}", tensor.shape[mode]) for mode in modes)
    spreads = tuple(_member(members, f"spread_{mode}", tensor.shape[mode]) for mode in modes)
    if "coefficients" in members:
        fields["coefficients"] = float_array(members["coefficients"], "coefficients")
    places, grids = _grids_in(members, tensor, fields.get("smooth", ()))
    loss = record["loss"] and loss_from_record(record["loss"])
    estimate = Estimate(
        tensor=tensor,
        standard=standard,
        units=Standardization(modes, offsets, spreads),
        priors=_priors_in(members, standard.rank, record["row_spreads"]),
        places=places,
        grids=grids,
        calibration=calibration_in(members, tensor.shape, loss),
        loss=loss,
        stop=Stop(*record["stop"]),
        path=_path_in(record),
        **fields,
    )
    return estimate, record["axes"] and _axes_in(record["axes"], members, tensor.shape)


def _path_in(record: Json) -> tuple[PathPoint, ...]:
    """Return the path. A file that has no names for its models tells only their penalty."""
    points = [PathPoint(tuple(rank), *numbers) for rank, *numbers in record["path"]]
    penalties = ["weight decay" if point.decay else "ridge, or none" for point in points]
    names = record.get("path_models", penalties)
    return tuple(point._replace(model=str(name)) for point, name in zip(points, names))


def _implied_members(record: Json, members: Members) -> list[str]:
    """Return the optional members that a file must have had, if it is too old to list them.

    They follow from the JSON and from the members that are left. A few losses leave no trace, such
    as that of the coefficients of covariates with no names.
    """
    implied = ["coefficients"] if record.get("covariate_names") else []
    smooth, order = record.get("smooth", ()), len(record["row_spreads"])
    implied += [f"places_{mode}" for mode in smooth if f"grid_{mode}" in members]
    if record.get("is_warm") or "held_out_error" in record:  # an extension may drop its grids
        smoothed = record.get("smooth_in_penalty", ())
        implied += [f"grid_{mode}" for mode in smoothed if f"places_{mode}" in members]
    return implied + implied_calibration_members(members, order, smooth)


def _arrays_of(estimate: Estimate) -> dict[str, Array]:
    names, units = part_names(len(estimate.standard.shape)), estimate.units
    members = dict(zip(names, estimate.tensor))
    if units.modes:
        members |= {f"standard_{name}": part for name, part in zip(names, estimate.standard)}
    for mode, offset, spread in zip(units.modes, units.offsets, units.spreads):
        members |= {f"offset_{mode}": offset, f"spread_{mode}": spread}
    if estimate.coefficients is not None:
        members["coefficients"] = estimate.coefficients
    for mode, prior in enumerate(estimate.priors):
        members |= {f"row_penalty_{mode}": prior.root, f"row_mean_{mode}": prior.mean}
    members |= {f"places_{mode}": places for mode, places in estimate.places.items()}
    members |= {f"grid_{mode}": rows for mode, rows in estimate.grids.items()}
    return members | calibration_members(estimate.calibration)


def _member(members: Members, name: str, *shape: int) -> Array:
    return require_shape(float_array(members[name], name, allow_complex=True), shape, name)


def _priors_in(members: Members, rank: Shape, spreads: list[float]) -> tuple[RowPrior, ...]:
    priors = []
    for mode, (width, spread) in enumerate(zip(rank, spreads)):
        name = f"row_penalty_{mode}"
        root = _member(members, name, width, members[name].shape[-1])
        priors.append(RowPrior(root, _member(members, f"row_mean_{mode}", width), float(spread)))
    return tuple(priors)


def _grids_in(
    members: Members, tensor: TuckerTensor, smooth: Shape
) -> tuple[dict[int, Array], dict[int, Array]]:
    """Return the places and the grid's rows of those smooth modes that have them."""
    if not set(smooth) <= set(range(len(tensor.shape))):
        raise ValueError(f"Its smooth modes {smooth} are not those of the shape {tensor.shape}.")
    places, grids = {}, {}
    for mode in smooth:
        if f"places_{mode}" in members:
            places[mode] = _member(members, f"places_{mode}", tensor.shape[mode]).astype(np.intp)
        if f"grid_{mode}" in members:
            length = len(members[f"grid_{mode}"])
            grids[mode] = _member(members, f"grid_{mode}", length, tensor.rank[mode])
    return places, grids


def _loss_record(loss: Loss | None) -> Json | None:
    record = None if loss is None else loss.to_record()
    if record is None:
        warn(
            "A loss that is your own function cannot be stored. All else is saved: the loaded fit "
            "predicts and fills, but cannot extend."
        )
    return record


def _axes_record(axes: Axes, members: dict[str, Array]) -> Json:
    """Return the JSON of the axes. Labels that NumPy holds without objects go into `members`."""
    lost: set[str] = set()
    modes = []
    for mode, axis in enumerate(axes.each):
        item = {"name": encoded(axis.name, lost), "numbered": axis.is_numbered}
        if axis.levels:
            item["levels"] = [encoded(name, lost) for name in axis.levels]
        if axis.labels.dtype == object:
            item["labels"] = [encoded(label, lost) for label in axis.labels]
        elif not axis.is_numbered:
            members[f"labels_{mode}"] = axis.labels
        modes.append(item)
    value_name = encoded(axes.value_name, lost)
    if lost:
        warn(
            f"Labels of the type {', '.join(sorted(lost))} cannot be stored, and are saved as text."
        )
    return {
        "modes": modes,
        "value_name": value_name,
        "has_variables": axes.has_variables,
        "has_own_names": axes.has_own_names,
    }


def _axes_in(record: Json, members: Members, shape: Shape) -> Axes:
    """Invert `_axes_record`, for a tensor of this shape."""

    def axis(mode: int, item: Json) -> Axis:
        name = decoded(item["name"])
        if item["numbered"]:
            return Axis.numbered(name, shape[mode])
        if "labels" in item:
            labels = object_array(map(decoded, item["labels"]))
        else:
            labels = members[f"labels_{mode}"]
        levels = tuple(map(decoded, item.get("levels", ())))
        return Axis(name, require_shape(labels, (shape[mode],), "The labels"), levels=levels)

    each = tuple(axis(mode, item) for mode, item in enumerate(record["modes"]))
    if len({axis.name for axis in each}) != len(shape):
        raise ValueError(f"It must name {len(shape)} different modes.")
    value_name = decoded(record["value_name"])
    return Axes(each, bool(record["has_variables"]), value_name, bool(record["has_own_names"]))
