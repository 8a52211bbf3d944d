"""Recognises a file by its content and hands it to its reader."""

from dataclasses import replace
from pathlib import Path

import h5py

from keras_bclista.errors import InputError
from keras_bclista.io import brain, containers, mfmc, nde, plain, text_folder
from keras_bclista.io.capture import Capture, reading
from keras_bclista.io.plain import Hints


def container_of(path: Path) -> str:
    if path.is_dir():
        return "folder"
    try:
        with path.open("rb") as file:
            head = file.read(128)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PK"):
        return "npz"
    if head[124:] in (b"\0\1IM", b"\1\0MI"):
        return "MAT v5"
    if head.startswith(b"MATLAB 7.3"):
        return "MAT v7.3"
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        return "HDF5"
    raise InputError(
        f"{path} is {'not a capture file' if head else 'empty'}; "
        "give a MATLAB (v5 or later), MFMC, .nde, HDF5 or NumPy file, or a folder of text files"
    )


def open_capture(path: Path, hints: Hints) -> Capture:
    container = container_of(path)
    with reading(str(path)):
        return replace(_parse(path, container, hints), source=str(path))


def _parse(path: Path, container: str, hints: Hints) -> Capture:
    variable = hints.variable
    if container == "folder":
        return text_folder.read_text_folder(path, variable)
    if container in ("HDF5", "MAT v7.3"):
        file = h5py.File(path, "r", locking=False)
        if nde.is_nde(file):
            return nde.read_nde(file, variable)
        if (sequences := mfmc.find_groups(file, "SEQUENCE")) or mfmc.find_groups(file, "PROBE"):
            return mfmc.read_mfmc(sequences, variable)
        arrays = containers.hdf5_arrays(file, matlab=container != "HDF5")
        if "ONDE:FILETYPE" in file.attrs:
            return _onde_array(arrays, hints)
    else:
        readers = {"npy": containers.npy_arrays, "npz": containers.npz_arrays}
        arrays = readers.get(container, containers.mat_arrays)(path)

    structs = [name for name in brain.find_structs(arrays) if variable in (None, name)]
    if len(structs) > 1:
        raise InputError(f"it holds several captures ({', '.join(structs)}); give `variable`")
    if structs:
        return brain.read_brain(arrays, structs[0], container)
    return plain.read_plain(arrays, plain.choose_array(arrays, variable), container, hints)


def _onde_array(arrays: dict[str, containers.Stored], hints: Hints) -> Capture:
    """ONDE is still changing, so only an array that the user names is read."""
    unread = "its start time, order of A-scans and geometry are not read"
    if hints.variable is None:
        raise InputError(
            f"it is an ONDE file, and {unread}; convert it to MFMC, or name its A-scans with "
            "`variable`, and give `start_us` and the geometry"
        )
    capture = plain.read_plain(arrays, plain.choose_array(arrays, hints.variable), "ONDE", hints)
    warning = f"this ONDE file is taken as a plain array: {unread}, so check `start_us`"
    return replace(capture, warnings=(*capture.warnings, warning))
