"""The one way in for captures."""

import functools
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io import formats, plain, trial
from keras_bclista.io.capture import Capture
from keras_bclista.io.containers import Stored
from keras_bclista.io.geometry import checked, read_geometry
from keras_bclista.io.series import as_one_scan

_SAFE = ("npy", "npz", "folder")  # no C parser reads these


def read_capture(
    source: str | os.PathLike[str] | np.ndarray | Sequence[str | os.PathLike[str]],
    *,
    variable: str | None = None,
    axes: str | None = None,
    elements: int | None = None,
    geometry: str | os.PathLike[str] | None = None,
    keep_firings: int | None = None,
    **settings: Any,
) -> Capture:
    """Open a BRAIN, MFMC, `.nde`, MATLAB, HDF5 or NumPy file, a text folder, or an array.

    Args:
        source: A path or an array. A list of paths is one scan, with their frames in that order.
        variable: The name of the array, sequence or group to read, where a file holds several.
        axes: The order of a plain array's axes, such as "tx,rx,time".
        elements: Their number, where stacked A-scans leave it open.
        geometry: A TOML or JSON file of settings, which override the capture file's.
        keep_firings: Use only so many evenly spaced transmitters or plane waves.
        **settings: The measurement flags' names with their units, such as `pitch_mm=0.6`. They
            override both files.

    Returns:
        A `Capture`, whose frames are read on demand.
    """
    given = checked(settings)
    from_geometry = read_geometry(Path(geometry)) if geometry else {}
    angles = {**from_geometry, **given}.get("plane_waves_deg")
    hints = plain.Hints(variable, axes, elements, len(angles) if angles else None)
    if isinstance(source, np.ndarray):
        capture = plain.read_plain({"array": Stored.of(source)}, "array", "memory", hints)
    else:
        paths = _paths(source)
        if risky := [each for each in paths if formats.container_of(each) not in _SAFE]:
            trial.try_opening(risky, hints)
        known = {"geometry": Path(geometry).absolute() if geometry else None, **given}
        known["keep_firings"] = keep_firings
        files = tuple(path.absolute() for path in paths)
        reopen = functools.partial(
            read_capture, files, variable=variable, axes=axes, elements=elements, **known
        )
        open_file = functools.partial(formats.open_capture, hints=hints)
        capture = as_one_scan(files, open_file) if len(files) > 1 else open_file(paths[0])
        capture = replace(capture, reopen=reopen, paths=files)
    if keep_firings is not None:
        capture = capture.with_firings(keep_firings)
    return capture.overridden(from_geometry, "geometry file").overridden(given, "flag")


def _paths(source: Any) -> list[Path]:
    given = list(source) if isinstance(source, list | tuple) else [source]
    if not (given and all(isinstance(each, str | os.PathLike) for each in given)):
        raise InputError("a capture's source must be a path, a list of paths or a NumPy array")
    return [Path(each) for each in given]
