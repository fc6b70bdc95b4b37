"""HDF5 as MATLAB's v7.3, Octave's -hdf5 and plain h5py write it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np

from fewbit_rx.phy.arrays import Array


def hdf5_variables(
    group: Any, prefix: str, depth: int
) -> Iterator[tuple[str, Callable[[], Array]]]:
    """Links to other files are not followed."""
    for key in group if depth else ():
        if key.startswith("#") or isinstance(group.get(key, getlink=True), h5py.ExternalLink):
            continue
        node, name = group.get(key), prefix + key
        if isinstance(node, h5py.Dataset):
            yield name, partial(_matlab if "MATLAB_class" in node.attrs else _plain, node)
        elif not isinstance(node, h5py.Group):
            continue
        elif "OCTAVE_NEW_FORMAT" not in node.attrs:
            yield from hdf5_variables(node, f"{name}.", depth - 1)
        elif isinstance(node.get("value"), h5py.Dataset):
            yield name, partial(_octave, node)
        elif "value" in node:
            yield from hdf5_variables(node["value"], f"{name}.", depth - 1)


def _plain(dataset: Any) -> Array:
    """Complex values may be records of two parts, under any names."""
    if dataset.shape is None:
        return np.empty(0)
    array = np.asarray(dataset[()])
    if array.dtype.names:
        real, imag = sorted(
            array.dtype.names, key=lambda name: name.lower().startswith(("im", "q"))
        )
        return np.asarray(array[real] + array[imag] * np.complex64(1j))
    return array


def _matlab(dataset: Any) -> Array:
    """Axes are stored in reverse, and text as UTF-16 codes."""
    if dataset.attrs.get("MATLAB_empty"):
        return np.empty(0)
    if "MATLAB_object_decode" in dataset.attrs:
        return np.array(None)  # see `variables.OBJECT`
    array = _plain(dataset).T
    if dataset.attrs["MATLAB_class"] in (b"char", "char"):
        return np.array("".join(map(chr, array.ravel())))
    return array


def _octave(group: Any) -> Array:
    """A group for each variable, with its type and its value. Axes are stored in reverse."""
    if "OCTAVE_EMPTY_MATRIX" in (*group.attrs, *group["value"].attrs):
        return np.empty(0)
    array = _plain(group["value"]).T
    return np.array(array.tobytes()) if b"string" in bytes(group["type"][()]) else array
