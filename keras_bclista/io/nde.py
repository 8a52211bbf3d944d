"""Evident's `.nde` 4.x: HDF5 with its description in JSON. Full matrix and plane waves."""

import contextlib
import json
import math
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io import hdf5, nde_geometry
from keras_bclista.io.capture import Capture, check_sizes, without_padding
from keras_bclista.io.laws import Law, Wiring, advanced
from keras_bclista.io.nde_geometry import by_id
from keras_bclista.io.nde_weld import Node

_SETUP, _OLD_SETUP = "/Public/Setup", "/Domain/Setup"
_MOST_SETUP_BYTES = 2**28
_RECORD_AGAIN = "record it again with the raw FMC or PWI data kept"
_LENGTH_TOLERANCE = 0.02  # an instrument may round an A-scan up to a whole block of samples


def is_nde(file: h5py.File) -> bool:
    return any(isinstance(hdf5.member(file, path), h5py.Dataset) for path in (_SETUP, _OLD_SETUP))


def read_nde(file: h5py.File, variable: str | None) -> Capture:
    is_old = hdf5.member(file, _SETUP) is None
    stored = hdf5.member(file, _OLD_SETUP if is_old else _SETUP)
    if stored.nbytes > _MOST_SETUP_BYTES:
        raise InputError(f"its Setup has the absurd size of {stored.nbytes:,} bytes")
    setup = json.loads(np.ravel(hdf5.inside(stored)[()])[0])
    if is_old:
        raise InputError(f"it is an .nde file of version 3, {_about_version_3(setup)}")
    try:
        return _read(file, setup, variable)
    except KeyError as error:
        raise InputError(f"its Setup lacks {error}; export the file again") from None


def _about_version_3(setup: Node) -> str:
    for group in setup.get("groups", []):
        if raw := group.get("dataset", {}).get("elementaryAscan"):
            return (
                "whose experimental raw form is not read; save the A-scans in "
                f"{raw.get('path')} as a .npy array, and give the geometry as flags"
            )
    return f"and holds only summed beams or images; {_RECORD_AGAIN}, in version 4"


def _read(file: h5py.File, setup: Node, variable: str | None) -> Capture:
    process, dataset = _raw_capture(setup, variable)
    matrix = process["ultrasonicMatrixCapture"]
    data = hdf5.member(file, dataset["path"])
    if not isinstance(data, h5py.Dataset) or data.dtype.kind not in "iuf":
        raise InputError(f"its Setup names {dataset['path']}, which holds no numbers")
    *scan, stacked = dataset["dimensions"]
    scan = _mapped(setup, process, scan)
    pairs = [(beam, receiver) for beam in matrix["beams"] for receiver in beam["receivers"]]
    named = [part for beam in matrix["beams"] for part in beam["pulsers"] + beam["receivers"]]
    probe = by_id(setup, "probes", named[0]["probeId"])
    array = nde_geometry.Array(setup, probe)
    several = ("it uses several probes",) * (len({part["probeId"] for part in named}) > 1)

    def law(parts: list[Node]) -> Law:
        elements = [0 if several else array.place(part["elementId"]) for part in parts]
        return Law.of(elements, [part.get("delay", 0.0) for part in parts])

    fired = [law(beam["pulsers"]) for beam in matrix["beams"]]
    transmit = [
        each for each, beam in zip(fired, matrix["beams"], strict=True) for _ in beam["receivers"]
    ]
    wiring = Wiring(transmit, [law([receiver]) for _, receiver in pairs], array.num_elements)
    rate = matrix.get("digitizingFrequency") or 1 / stacked["resolution"]
    starts = np.array([receiver.get("ascanStart", 0.0) for _, receiver in pairs])
    lengths = _lengths([receiver.get("ascanLength") for _, receiver in pairs], rate, data.shape[-1])
    lateness = (starts - starts.min()) * rate
    num_frames, num_samples = math.prod(data.shape[:-1]), int(np.rint(lengths + lateness).max())
    check_sizes(num_frames, len(pairs), num_samples)
    row_of, scale = _rows(hdf5.inside(data), scan), dataset["dataValue"]
    step = (scale["unitMax"] - scale["unitMin"]) / (scale["max"] - scale["min"])
    zero = scale["unitMin"] - step * scale["min"]

    def in_unit(samples: np.ndarray) -> np.ndarray:
        return np.asarray(step * without_padding(samples).astype(float) + zero)

    def read_traces(frame: int) -> np.ndarray:
        row = row_of(frame)
        if len(row) == len(pairs) * num_samples:
            return wiring.undone(in_unit(row.reshape(len(pairs), -1)), rate)
        traces = [
            np.pad(trace, (0, num_samples - len(trace)), "median")
            for trace in np.split(row, np.cumsum(lengths)[:-1])
        ]
        return wiring.undone(advanced(in_unit(np.array(traces)), -lateness), rate)

    placed = array.placement(scan, data.shape[:-1])
    drawing, doubts = array.drawing(placed)
    capture = Capture(
        format=f"Evident .nde {setup['version']}",
        num_frames=num_frames,
        num_elements=array.num_elements,
        num_samples=num_samples,
        read_traces=read_traces,
        obstacles=(*several, *array.obstacles()),
        warnings=(*array.warnings(), *placed.pop("warnings", ()), *doubts),
        drawing=drawing,
        identifiers={
            "probe": " ".join(str(probe[key]) for key in ("model", "serialNumber") if key in probe),
            **_from_properties(file),
        },
        **wiring.fields,
        **placed,
    )
    timing = {"sampling_mhz": 1e-6 * rate, "start_us": 1e6 * starts.min()}
    return capture.described_by_file({**timing, **array.settings()})


def _from_properties(file: h5py.File) -> dict[str, str]:
    """Identifiers. Imaging needs nothing from the Properties, so damaged ones are passed over."""
    stored, names = hdf5.member(file, "/Properties"), {"recorded": ""}
    if not (isinstance(stored, h5py.Dataset) and stored.nbytes < _MOST_SETUP_BYTES):
        return names
    with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
        properties = json.loads(np.ravel(hdf5.inside(stored)[()])[0])
        names["recorded"] = str(properties.get("file", {}).get("creationDate", ""))
        operators = [
            str(each["name"]) for each in properties.get("operators", []) if "name" in each
        ]
        names["operator"] = ", ".join(operators)
        names["part"] = str(properties.get("component", {}).get("name", ""))
    return names


def _raw_capture(setup: Node, variable: str | None) -> tuple[Node, Node]:
    """The chosen group's description of its capture, and of the dataset that holds it."""
    found, kinds = {}, set()
    for group in setup["groups"]:
        kinds |= {dataset.get("dataClass") for dataset in group.get("datasets", [])}
        for process in group.get("processes", []):
            for dataset in group.get("datasets", []) * ("ultrasonicMatrixCapture" in process):
                is_stacked = dataset["dimensions"][-1]["axis"] == "StackedAScan"
                if dataset.get("dataClass") == "AScanAmplitude" and is_stacked:
                    names = str(group["id"]), group.get("name", "")
                    found[names] = process, dataset
    if not found:
        held = "only beams that are already summed" if "AScanAmplitude" in kinds else "no A-scans"
        held = "only TFM images" if "TfmValue" in kinds else held
        raise InputError(f"it holds {held}; {_RECORD_AGAIN}")
    chosen = [each for names, each in found.items() if variable in (None, *names)]
    if len(chosen) != 1:
        groups = ", ".join(f"{number} ({name})" for number, name in found)
        raise InputError(f"choose one of its groups with `variable`: {groups}")
    return chosen[0]


def _mapped(setup: Node, process: Node, scan: list[Node]) -> list[Node]:
    """The dataset's scan axes, with what the process's data mapping adds to them."""
    mappings = setup.get("dataMappings") or [{}]
    mapping = by_id(setup, "dataMappings", process.get("dataMappingId")) or mappings[0]
    axes = {axis["axis"]: axis for axis in mapping.get("discreteGrid", {}).get("dimensions", [])}
    return [{**axes.get(axis["axis"], {}), **axis} for axis in scan]


def _lengths(durations: list[float | None], rate: float, total: int) -> np.ndarray:
    """Samples per A-scan are not stored, and writers disagree on whether both ends count."""
    stated = np.rint(np.array([duration or 0 for duration in durations]) * rate).astype(int)
    even = np.full(len(durations), total // len(durations))
    is_near = (stated == 0) | (np.abs(even - stated) <= 1 + _LENGTH_TOLERANCE * stated)
    for lengths in [stated, stated + 1] + [even] * bool(is_near.all()):
        if lengths.sum() == total:
            return np.asarray(lengths)
    raise InputError(
        f"its {len(durations)} A-scans, whose ascanLength makes {stated.sum():,} samples, do not "
        f"fill a row of {total:,}; export the file again"
    )


def _rows(data: h5py.Dataset, scan: list[Node]) -> Callable[[int], np.ndarray]:
    """Reads a frame's samples. A scan against time is a ring, read oldest first."""
    oldest = scan[0].get("lastCellRewrited", 0) if scan else 0

    def read(frame: int) -> np.ndarray:
        place: Any = np.unravel_index(frame, data.shape[:-1])
        return np.asarray(data[((place[0] + oldest) % len(data), *place[1:]) if place else ()])

    return read
