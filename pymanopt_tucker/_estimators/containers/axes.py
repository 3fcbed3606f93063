"""The names of an array's modes and the labels along them, and how two such sets are matched."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np

from ..._support.arrays import Array, Shape
from ..._support.inputs import whole_numbers
from .labels import Time, folded, keys_of, listed, quoted

# What stands for the position of a label that an axis lacks, or has more than once.
_UNKNOWN, _REPEATED = -1, -2


@dataclass(frozen=True, eq=False)
class Axis:
    """The name of one mode, and the labels of its slices.

    Attributes:
        labels: A read-only vector. Text is held as objects, so that no character is lost.
        is_numbered: Whether the mode came with no labels, so that its positions stand in.
        levels: If the labels are the tuples of a `MultiIndex`, the names of its levels.
    """

    name: Hashable
    labels: Array
    is_numbered: bool = False
    levels: tuple[Hashable, ...] = ()

    def __post_init__(self) -> None:
        labels = np.array(self.labels, dtype=object if self.labels.dtype.kind in "UST" else None)
        labels.flags.writeable = False
        object.__setattr__(self, "labels", labels)

    @classmethod
    def numbered(cls, name: Hashable, size: int) -> "Axis":
        return cls(name, np.arange(size), is_numbered=True)

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def keys(self) -> list[Hashable]:
        return keys_of(self.labels)

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        repeated = {key: _REPEATED for key, count in Counter(self.keys).items() if count > 1}
        return dict(zip(self.keys, range(len(self)))) | repeated

    def find(self, other: "Axis", *, allow_unknown: bool = False) -> Array:
        """Return the position here of each slice of an array's axis.

        This is `look_up`, except that slices go by position if either axis has no labels, or if
        both have the same ones. Those may then be repeated.
        """
        if self.is_numbered or other.is_numbered:
            if len(other) != len(self):
                raise ValueError(
                    f"{quoted(self.name)} has no labels in the data or in the fit, so its sizes "
                    f"must agree, but they are {len(other)} and {len(self)}."
                )
        elif other.keys != self.keys:
            return self.look_up(other, allow_unknown=allow_unknown)
        return np.arange(len(self))

    def look_up(self, other: "Axis", *, allow_unknown: bool = False) -> Array:
        """Return the position here of each label of another axis, or −1 for an unknown one.

        Raises:
            ValueError: If a label is here more than once, or is unknown and that is not allowed.
        """
        ours, theirs = _in_one_precision(self, other)
        positions = np.array([ours._positions.get(key, _UNKNOWN) for key in theirs.keys], np.intp)
        if len(repeated := other.labels[positions == _REPEATED]):
            raise ValueError(
                f"The label {quoted(repeated[0])} of {quoted(self.name)} is there more than once "
                "in the fit, so it cannot be matched. Make the labels unique, and fit again."
            )
        if not allow_unknown and len(unknown := other.labels[positions == _UNKNOWN]):
            raise ValueError(
                f"{self.refusal_of(unknown)} To predict at new labels, use predict(table, "
                "unknown='estimate'). To fit new slices to their data, use "
                f"extend(data, mode={quoted(self.name)})."
            )
        return positions

    def lacks(self, other: "Axis") -> Array:
        """Return whether each label of another axis is absent from this one."""
        ours, theirs = _in_one_precision(self, other)
        return np.array([key not in ours._positions for key in theirs.keys], bool)

    def refusal_of(self, unknown: Array) -> str:
        """Return a message that names labels which this axis of a fit lacks, and a likely cause."""
        message = (
            f"{quoted(self.name)} has no label {listed(unknown)} in the fit, whose labels are "
            f"{listed(self.labels, 3)}."
        )
        (first,) = keys_of(unknown[:1])
        kinds = {_kind_of(self.keys[0]), _kind_of(first)}
        if kinds == {"date", "instant"}:
            return f"{message} A time with a zone never matches one without: convert either."
        if len(kinds) > 1:
            return f"{message} They are of another type: convert the column."
        for key in self.keys:
            if isinstance(key, str) and isinstance(first, str) and folded(key) == folded(first):
                return f"{message} It has {key!a}, which looks like {first!a}."
        return message


def _kind_of(key: Hashable) -> Hashable:
    """Return what keys share that could match at all."""
    if isinstance(key, Time):
        return key.kind
    return "number" if isinstance(key, Number) else type(key)


def _in_one_precision(first: Axis, second: Axis) -> Sequence[Axis]:
    """Round two axes of floats to the narrower type, so that a float32 matches its double."""
    dtypes = first.labels.dtype, second.labels.dtype
    if dtypes[0] == dtypes[1] or any(dtype.kind != "f" for dtype in dtypes):
        return first, second
    narrow = min(dtypes, key=lambda dtype: dtype.itemsize)
    return [replace(axis, labels=axis.labels.astype(narrow)) for axis in (first, second)]


@dataclass(frozen=True, eq=False)
class Axes:
    """The axes of all the modes.

    Attributes:
        has_variables: Whether the last mode lists value columns, or a dataset's variables.
        value_name: Otherwise the name of the values, if they have one.
        has_own_names: Whether the names came with the data, and are not just defaults.
    """

    each: tuple[Axis, ...]
    has_variables: bool = False
    value_name: Hashable = None
    has_own_names: bool = True

    @property
    def names(self) -> list[Hashable]:
        return [axis.name for axis in self.each]

    @property
    def key_names(self) -> list[Hashable]:
        """The names of a long table's columns of labels: all but that of the variables."""
        return self.names[: len(self.each) - self.has_variables]

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.each))

    def with_axis(self, mode: int, axis: Axis) -> "Axes":
        """Return these axes with the labels of `axis` in one mode, which keeps its name."""
        each = *self.each[:mode], replace(axis, name=self.names[mode]), *self.each[mode + 1 :]
        return replace(self, each=each)

    def order_in(self, other: "Axes") -> list[int]:
        """Return the position of each of these modes among the other's.

        They are matched by name, or by position if the names on one side are only defaults.
        """
        ours, theirs = self.names, other.names
        if len(ours) == len(theirs) and set(ours) == set(theirs):
            return [theirs.index(name) for name in ours]
        if len(ours) == len(theirs) and not (self.has_own_names and other.has_own_names):
            return list(range(len(ours)))
        fitted, given = listed(ours, len(ours)), listed(theirs, len(theirs))
        message = f"The fit has the modes {fitted}, but the data has {given}."
        if len(theirs) == len(ours) - 1:
            message += " A single slice must keep its mode, at size 1."
        raise ValueError(message)


def variables_axis(labels: Array, taken: Sequence[Hashable]) -> Axis:
    """Return the last mode of several value columns, named as xarray names it."""
    return Axis(unused_name("variable", taken), labels)


def unused_name(name: str, taken: Sequence[Hashable]) -> str:
    return unused_name(name + "_", taken) if name in taken else name


def mode_of(mode: Any, axes: Axes | None, order: int, option: str) -> int:
    """Return the position of a mode that `option` gives by name or position. A name goes first."""
    names = axes.names if axes else []
    if isinstance(mode, Hashable) and not isinstance(mode, bool) and mode in names:
        return names.index(mode)
    if isinstance(mode, str) or mode is None or np.iterable(mode):
        known = f"one of {listed(names, 32)}" if names else "as the modes have no names, a number"
        raise ValueError(f"{option} must be a mode: {known}. But it is {mode!r}.")
    (position,) = whole_numbers(mode, option)
    if not -order <= position < order:
        raise ValueError(f"{option} names mode {position}, but the data has {order} modes.")
    return position % order


def modes_of(modes: Any, axes: Axes | None, order: int, option: str) -> tuple[int, ...]:
    """Return the distinct positions of one mode or of several, each given by name or position."""
    is_name = axes is not None and isinstance(modes, tuple) and modes in axes.names
    is_one = is_name or isinstance(modes, str) or not np.iterable(modes)
    positions = [mode_of(mode, axes, order, option) for mode in ([modes] if is_one else modes)]
    return tuple(dict.fromkeys(positions))


def rank_by_position(rank: Any, axes: Axes | None, order: int) -> Any:
    """Turn a rank that is a dictionary into a tuple, with `None` for a mode that it leaves out."""
    if not isinstance(rank, Mapping):
        return rank
    ranks = {mode_of(name, axes, order, "A key of rank"): value for name, value in rank.items()}
    if len(ranks) < len(rank):
        raise ValueError(f"The rank {rank} names a mode twice.")
    return tuple(ranks.get(mode) for mode in range(order))
