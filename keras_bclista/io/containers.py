"""The numeric arrays of a NumPy, MATLAB or HDF5 file by name, shaped as their author saw them."""

import contextlib
import functools
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from keras_bclista import memory
from keras_bclista.errors import InputError
from keras_bclista.io import hdf5
from keras_bclista.io.capture import MAX_ELEMENTS

_NUMERIC = "iufc"
_MAX_SMALL_VALUES = 2**24


@dataclass(frozen=True)
class Stored:
    """An array that is not read yet. `read(axis, index)` takes one slab, or all for axis None."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int | None, int], np.ndarray]

    @classmethod
    def of(cls, array: Any) -> "Stored":
        return cls(tuple(array.shape), array.dtype, functools.partial(_slab, array))

    def values(self) -> np.ndarray:
        """All of a descriptive array, flattened."""
        if math.prod(self.shape) > _MAX_SMALL_VALUES:
            raise InputError(f"a description of the data has the absurd shape {self.shape}")
        return np.asarray(self.read(None, 0), float).ravel()


def _slab(array: Any, axis: int | None, index: int) -> np.ndarray:
    return np.array(array[()] if axis is None else array[(*[slice(None)] * axis, index)])


def _stacked(cells: Sequence[Stored]) -> Stored | None:
    """A MATLAB cell of like matrices, as one array with the cells along its first axis."""
    if not cells or len({cell.shape for cell in cells}) > 1:
        return None

    def read(axis: int | None, index: int) -> np.ndarray:
        if axis == 0:
            return cells[index].read(None, 0)
        return np.stack([cell.read(None if axis is None else axis - 1, index) for cell in cells])

    return Stored((len(cells), *cells[0].shape), np.result_type(*(c.dtype for c in cells)), read)


def _npy(open_stream: Callable[[], Any], size: int, mappable: Path | None = None) -> Stored:
    with open_stream() as stream:
        major, _ = np.lib.format.read_magic(stream)
        old, new = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
        shape, fortran, dtype = (old if major == 1 else new)(stream)
        start = stream.tell()
    num_bytes = math.prod(shape) * dtype.itemsize
    if dtype.kind in _NUMERIC and start + num_bytes > size:
        raise InputError(f"the array of shape {shape} is truncated; copy or export the file again")
    outermost = len(shape) - 1 if fortran else 0
    # A compressed stream can only seek by decoding, so it stays open from frame to frame.
    kept_stream = functools.cache(open_stream)

    def block(stream: IO[bytes], offset: int, part: tuple[int, ...]) -> np.ndarray:
        memory.require_memory(2 * math.prod(part) * dtype.itemsize, "the array", "save it as .npy")
        stream.seek(start + offset)
        values = np.frombuffer(stream.read(math.prod(part) * dtype.itemsize), dtype)
        return values.reshape(part, order="F" if fortran else "C")

    def read(axis: int | None, index: int) -> np.ndarray:
        if axis is not None and mappable:
            return _slab(np.load(mappable, mmap_mode="r", allow_pickle=False), axis, index)
        if axis == outermost:
            part = shape[:-1] if fortran else shape[1:]
            return block(kept_stream(), index * (num_bytes // shape[outermost]), part)
        with open_stream() as stream:
            return _slab(block(stream, 0, shape), axis, index)

    return Stored(shape, dtype, read)


def npy_arrays(path: Path) -> dict[str, Stored]:
    array = _npy(lambda: path.open("rb"), path.stat().st_size, mappable=path)
    if array.dtype.kind not in _NUMERIC:
        raise InputError("the array holds objects or text, never unpickled; save it as numbers")
    return {"array": array}


def npz_arrays(path: Path) -> dict[str, Stored]:
    archive = zipfile.ZipFile(path)
    arrays = {
        entry.filename.removesuffix(".npy"): _npy(
            functools.partial(archive.open, entry), entry.file_size
        )
        for entry in archive.infolist()
        if entry.filename.endswith(".npy")
    }
    return {name: array for name, array in arrays.items() if array.dtype.kind in _NUMERIC}


def mat_arrays(path: Path) -> dict[str, Stored]:
    """MAT versions 5 to 7. Fields of a struct are named `struct/field`."""
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore")  # about MATLAB objects, which are of no use here
        variables = scipy.io.loadmat(stream)
    return {
        name: array
        for key, value in variables.items()
        if not key.startswith("__")
        for name, array in _mat_leaves(key, value)
    }


def _mat_leaves(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in _NUMERIC:
        yield name, Stored.of(value)
    elif value.dtype.names and value.size == 1:
        for key in value.dtype.names:
            yield from _mat_leaves(f"{name}/{key}", value.ravel()[0][key])
    elif value.dtype.kind == "O":
        cells = list(value.ravel(order="F"))
        numeric = all(
            isinstance(cell, np.ndarray) and cell.dtype.kind in _NUMERIC for cell in cells
        )
        if numeric and (stack := _stacked([Stored.of(cell) for cell in cells])):
            yield name, stack


def hdf5_arrays(file: h5py.File, matlab: bool) -> dict[str, Stored]:
    """Plain HDF5, or MAT version 7.3, which stores every shape reversed."""

    def stored(dataset: Any) -> Stored | None:
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
            return None
        if dataset.dtype.kind not in _NUMERIC or dataset.attrs.get("MATLAB_empty"):
            return None

        def read(axis: int | None, index: int) -> np.ndarray:
            if not matlab:
                return _slab(hdf5.inside(dataset), axis, index)
            stored_axis = None if axis is None else dataset.ndim - 1 - axis
            return _slab(hdf5.inside(dataset), stored_axis, index).T

        return Stored(dataset.shape[::-1] if matlab else dataset.shape, dataset.dtype, read)

    arrays = {}
    for name, node in hdf5.objects(file).items():
        if name.startswith("#"):  # MATLAB's own storage, reached through its cells
            continue
        array = stored(node)
        if hdf5.text_attribute(node, "MATLAB_class") == "cell" and node.size <= MAX_ELEMENTS**2:
            with contextlib.suppress(ValueError, TypeError):  # an empty cell has no references
                cells = [stored(file[reference]) for reference in hdf5.inside(node)[()].ravel()]
                array = _stacked([cell for cell in cells if cell]) if all(cells) else None
        if array:
            arrays[name] = array
    return arrays
