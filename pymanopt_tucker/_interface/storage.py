"""A fit in a file: format 2, as docs/saving.md describes it.

Arrays are members of the archive, and all else is JSON in the member `fit`. What a reader does not
know it ignores, and a scalar of `Estimate` that a file lacks has its default.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._containers.axes import Axes, Axis
from .._containers.label_codec import decoded, encoded
from .._containers.labels import object_array
from .._estimation.extension.row_priors import RowPrior
from .._estimation.result import Estimate, PathPoint
from .._estimation.units import Units
from .._problems.losses import HuberLoss, LogisticLoss, Loss, PoissonLoss, SquaredLoss, as_loss
from .._solver.stopping import Stop
from .._support.arrays import Array, Shape
from .._support.inputs import finite_array, require_shape
from .._support.notices import warn
from .._tensors.storage import part_names
from .._tensors.tucker import TuckerTensor
from .intervals import calibration_in, calibration_members

_LOSS_NAMES = {SquaredLoss: "squared", LogisticLoss: "logistic", PoissonLoss: "poisson"}
_SCALARS: dict[str, Any] = {
    **dict.fromkeys(("ridge", "decay", "dispersion"), float),
    **dict.fromkeys(("error", "explained_variance"), float),
    **dict.fromkeys(("held_out_error", "error_in_seen_slices"), float),
    **dict.fromkeys(("is_warm", "has_level", "absent_is_zero"), bool),
    **dict.fromkeys(("count", "tuned_count"), int),
    **dict.fromkeys(("tuned", "covariate_names"), tuple),
}

Members = Mapping[str, Array]


def members_of(estimate: Estimate, axes: Axes | None) -> dict[str, Array]:
    """The members of a fit's file. It warns of what they cannot hold."""
    names, units = part_names(len(estimate.priors)), estimate.units
    members = dict(zip(names, estimate.tensor))
    if units.modes:
        members |= {f"standard_{name}": part for name, part in zip(names, estimate.standard)}
    for mode, offset, spread in zip(units.modes, units.offsets, units.spreads):
        members |= {f"offset_{mode}": offset, f"spread_{mode}": spread}
    if estimate.coefficients is not None:
        members["coefficients"] = estimate.coefficients
    for mode, prior in enumerate(estimate.priors):
        members |= {f"row_penalty_{mode}": prior.root, f"row_mean_{mode}": prior.mean}
    members |= calibration_members(estimate.calibration)
    scalars = {name: getattr(estimate, name) for name in _SCALARS}
    record = {name: _SCALARS[name](value) for name, value in scalars.items() if value is not None}
    record |= {
        "loss": _loss_record(estimate.loss),
        "stop": [estimate.stop.reason, bool(estimate.stop.converged), estimate.stop.advice],
        "path": [[p.rank, p.ridge, p.held_out_error, p.decay] for p in estimate.path],
        "standardized": units.modes,
        "row_spreads": [prior.spread for prior in estimate.priors],
        "axes": axes and _axes_record(axes, members),
    }
    return members | {"fit": np.frombuffer(json.dumps(record).encode("ascii"), np.uint8)}


def tensor_in(members: Members, prefix: str = "") -> TuckerTensor:
    order = sum(name.startswith("factor_") for name in members)
    return TuckerTensor(*(members[prefix + name] for name in part_names(order)))


def fit_in(members: Members) -> tuple[Estimate, Axes | None]:
    """The inverse of `members_of`."""
    record, tensor = json.loads(members["fit"].tobytes()), tensor_in(members)
    modes = tuple(record["standardized"])
    standard = tensor_in(members, "standard_") if modes else tensor
    if standard.shape != tensor.shape or len(record["row_spreads"]) != len(tensor.shape):
        raise ValueError(f"Its parts are not all those of a tensor of shape {tensor.shape}.")

    def member(name: str, mode: int, *shape: int) -> Array:
        array = finite_array(members[name := f"{name}_{mode}"], name)
        return require_shape(array, shape + array.shape[-1:] * (name.startswith("row_pen")), name)

    offsets, spreads = (
        tuple(member(name, mode, tensor.shape[mode]) for mode in modes)
        for name in ("offset", "spread")
    )
    priors = tuple(
        RowPrior(member("row_penalty", mode, rank), member("row_mean", mode, rank), float(spread))
        for mode, (rank, spread) in enumerate(zip(standard.rank, record["row_spreads"]))
    )
    has_covariates = "coefficients" in members
    estimate = Estimate(
        coefficients=finite_array(members["coefficients"], "coefficients")
        if has_covariates
        else None,
        tensor=tensor,
        standard=standard,
        priors=priors,
        calibration=calibration_in(members, tensor.shape),
        units=Units(modes, offsets, spreads),
        loss=_loss_of(record["loss"]),
        stop=Stop(*record["stop"]),
        path=tuple(PathPoint.of(tuple(rank), *numbers) for rank, *numbers in record["path"]),
        **{name: kind(record[name]) for name, kind in _SCALARS.items() if name in record},
    )
    return estimate, record["axes"] and _axes_of(record["axes"], members, tensor.shape)


def _loss_record(loss: Loss | None) -> Any:
    if type(loss) is HuberLoss:
        return {"name": "huber", "delta": loss.delta}
    if loss and type(loss) in _LOSS_NAMES:
        return {"name": _LOSS_NAMES[type(loss)]}
    warn(
        "A loss that is your own function cannot be stored. All else is saved: the loaded fit "
        "predicts and fills, but cannot extend."
    )
    return None


def _loss_of(record: Any) -> Loss | None:
    if record is None:
        return None
    return HuberLoss(record["delta"]) if record["name"] == "huber" else as_loss(record["name"])


def _axes_record(axes: Axes, members: dict[str, Array]) -> dict[str, Any]:
    """Labels that NumPy holds without objects are added to `members`."""
    lost: set[str] = set()
    each = [{"name": encoded(axis.name, lost), "numbered": axis.is_numbered} for axis in axes.each]
    for mode, axis in enumerate(axes.each):
        if axis.labels.dtype == object:
            each[mode]["labels"] = [encoded(label, lost) for label in axis.labels]
        elif not axis.is_numbered:
            members[f"labels_{mode}"] = axis.labels
    value_name = encoded(axes.value_name, lost)
    if lost:
        warn(
            f"Labels of the type {', '.join(sorted(lost))} cannot be stored, and are saved as text."
        )
    flags = {"has_variables": axes.has_variables, "has_own_names": axes.has_own_names}
    return {"modes": each, "value_name": value_name, **flags}


def _axes_of(record: Any, members: Members, shape: Shape) -> Axes:
    def axis(mode: int, item: Any) -> Axis:
        if item["numbered"]:
            return Axis.numbered(decoded(item["name"]), shape[mode])
        is_listed = "labels" in item
        labels = (
            object_array(map(decoded, item["labels"])) if is_listed else members[f"labels_{mode}"]
        )
        return Axis(decoded(item["name"]), require_shape(labels, (shape[mode],), "The labels"))

    each = tuple(axis(mode, item) for mode, item in enumerate(record["modes"]))
    if len({axis.name for axis in each}) != len(shape):
        raise ValueError(f"It must name {len(shape)} different modes.")
    value_name = decoded(record["value_name"])
    return Axes(each, bool(record["has_variables"]), value_name, bool(record["has_own_names"]))
