"""A `Batch` as one xarray object."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix._solution import Solution

_MEMBER = "member"


def stacked(members: Sequence[Solution]) -> Any:
    """Each member's own `to_xarray`, unchanged, along a new first dimension."""
    arrays = [member.to_xarray() for member in members]
    import xarray

    first = arrays[0]
    if not isinstance(first, xarray.Dataset):
        return _stacked(arrays)
    unknowns = {name: _stacked([each[name] for each in arrays]) for name in first}
    if "error" in first.attrs:  # A system has one, the largest of its unknowns'.
        errors = (_MEMBER, [each.attrs["error"] for each in arrays])
        unknowns = {name: each.assign_coords(error=errors) for name, each in unknowns.items()}
    return xarray.Dataset(unknowns, attrs=next(iter(unknowns.values())).attrs)


def _stacked(arrays: Sequence[Any]) -> Any:
    import xarray

    first = arrays[0]
    dimensions = [_MEMBER]
    coordinates: dict[str, Any] = {_MEMBER: np.arange(len(arrays))}
    for name in first.dims:
        own = [array[name].values for array in arrays]
        if all(np.array_equal(x, own[0]) for x in own):
            dimensions.append(name)
            coordinates[name] = (name, own[0])
        else:
            dimensions.append(f"{name}_index")
            coordinates[name] = ((_MEMBER, dimensions[-1]), _padded(own))
    attributes = {}
    for key, value in first.attrs.items():
        own = [array.attrs[key] for array in arrays]
        name = key.removeprefix("parameter_")
        if key != "error" and all(np.array_equal(x, value) for x in own):
            attributes[key] = value
        elif np.ndim(value):
            low, high = np.transpose(own)
            coordinates |= {f"{key}_low": (_MEMBER, low), f"{key}_high": (_MEMBER, high)}
        else:
            # netCDF allows a slash in an attribute, but not in the name of a variable.
            label = name.replace("/", "_over_")
            is_other = label != name and f"parameter_{label}" in first.attrs
            if is_other or label in (*coordinates, *dimensions, first.name, "error"):
                label = key.replace("/", "_over_")
            described = {"long_name": name} if "/" in name else {}
            coordinates[label] = (_MEMBER, np.array(own), described)
    values = _padded([array.values for array in arrays])
    return xarray.DataArray(values, coordinates, dimensions, first.name, attributes)


def _padded(arrays: Sequence[Any]) -> Any:
    whole = np.full((len(arrays), *np.max([array.shape for array in arrays], axis=0)), np.nan)
    for target, array in zip(whole, arrays, strict=True):
        target[tuple(map(slice, array.shape))] = array
    return whole
