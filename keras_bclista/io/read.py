"""The one way in for captures."""

import functools
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from keras_bclista.io import formats, plain, trial
from keras_bclista.io.capture import Capture
from keras_bclista.io.containers import Stored
from keras_bclista.io.geometry import checked, read_geometry


def read_capture(
    source: str | os.PathLike[str] | np.ndarray,
    *,
    variable: str | None = None,
    axes: str | None = None,
    elements: int | None = None,
    geometry: str | os.PathLike[str] | None = None,
    keep_firings: int | None = None,
    **settings: Any,
) -> Capture:
    """Open a BRAIN, MFMC, `.nde`, MATLAB, HDF5 or NumPy file, a text folder, or an array.

    `variable` names the array or group, `axes` the order of a plain array's axes (such as
    "tx,rx,time"), and `elements` their number where stacked A-scans leave it open.
    `settings` are the flags' names with their units, such as `pitch_mm=0.6`. They override
    the TOML or JSON file `geometry`, which overrides the capture file. `keep_firings` uses only
    so many evenly spaced transmitters or plane waves.
    """
    given = checked(settings)
    from_geometry = read_geometry(Path(geometry)) if geometry else {}
    angles = {**from_geometry, **given}.get("plane_waves_deg")
    hints = plain.Hints(variable, axes, elements, len(angles) if angles else None)
    if isinstance(source, np.ndarray):
        capture = plain.read_plain({"array": Stored.of(source)}, "array", "memory", hints)
    else:
        path = Path(source)
        if formats.container_of(path) not in ("npy", "npz", "folder"):
            trial.try_opening(path, hints)
        known = {"geometry": Path(geometry).absolute() if geometry else None, **given}
        known["keep_firings"] = keep_firings
        reopen = functools.partial(
            read_capture, path.absolute(), variable=variable, axes=axes, elements=elements, **known
        )
        capture = replace(formats.open_capture(path, hints), reopen=reopen)
    if keep_firings is not None:
        capture = capture.with_firings(keep_firings)
    return capture.overridden(from_geometry, "geometry file").overridden(given, "flag")
