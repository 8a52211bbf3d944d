"""Evident's `.nde` 4.x: HDF5 with its description in JSON. Full matrix and plane waves."""

import json
import math
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io import hdf5, nde_geometry
from keras_bclista.io.capture import Capture, check_sizes
from keras_bclista.io.laws import Law, Wiring, advanced
from keras_bclista.io.nde_geometry import Node, by_id

_SETUP, _OLD_SETUP = "/Public/Setup", "/Domain/Setup"
_MOST_SETUP_BYTES = 2**28


def is_nde(file: h5py.File) -> bool:
    return any(isinstance(hdf5.member(file, path), h5py.Dataset) for path in (_SETUP, _OLD_SETUP))


def read_nde(file: h5py.File, variable: str | None) -> Capture:
    stored = hdf5.member(file, _SETUP)
    if stored is None:
        raise InputError("it is an .nde file of version 3; convert it to version 4")
    if stored.nbytes > _MOST_SETUP_BYTES:
        raise InputError(f"its Setup has the absurd size of {stored.nbytes:,} bytes")
    try:
        return _read(file, json.loads(np.ravel(hdf5.inside(stored)[()])[0]), variable)
    except KeyError as error:
        raise InputError(f"its Setup lacks {error}; export the file again") from None


def _read(file: h5py.File, setup: Node, variable: str | None) -> Capture:
    matrix, dataset = _raw_capture(setup, variable)
    data = hdf5.member(file, dataset["path"])
    if not isinstance(data, h5py.Dataset) or data.dtype.kind not in "iuf":
        raise InputError(f"its Setup names {dataset['path']}, which holds no numbers")
    *scan, stacked = dataset["dimensions"]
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
    row_of = _rows(hdf5.inside(data), scan, dataset["dataValue"])

    def read_traces(frame: int) -> np.ndarray:
        row = row_of(frame)
        if len(row) == len(pairs) * num_samples:
            return wiring.undone(row.reshape(len(pairs), -1), rate)
        traces = [
            np.pad(trace, (0, num_samples - len(trace)), "median")
            for trace in np.split(row, np.cumsum(lengths)[:-1])
        ]
        return wiring.undone(advanced(np.array(traces), -lateness), rate)

    placed = array.placement(scan, data.shape[:-1])
    capture = Capture(
        format=f"Evident .nde {setup['version']}",
        num_frames=num_frames,
        num_elements=array.num_elements,
        num_samples=num_samples,
        read_traces=read_traces,
        obstacles=(*several, *array.obstacles()),
        warnings=(*array.warnings(), *placed.pop("warnings", ())),
        **wiring.fields,
        **placed,
    )
    timing = {"sampling_mhz": 1e-6 * rate, "start_us": 1e6 * starts.min()}
    return capture.described_by_file({**timing, **array.settings()})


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
                    found[names] = process["ultrasonicMatrixCapture"], dataset
    if not found:
        held = "only beams that are already summed" if "AScanAmplitude" in kinds else "no A-scans"
        held = "only TFM images" if "TfmValue" in kinds else held
        raise InputError(f"it holds {held}; record it again with the raw FMC or PWI data kept")
    chosen = [each for names, each in found.items() if variable in (None, *names)]
    if len(chosen) != 1:
        groups = ", ".join(f"{number} ({name})" for number, name in found)
        raise InputError(f"choose one of its groups with `variable`: {groups}")
    return chosen[0]


def _lengths(durations: list[float | None], rate: float, total: int) -> np.ndarray:
    """Samples per A-scan are not stored, and writers disagree on whether both ends count."""
    if len(set(durations)) == 1 and total % len(durations) == 0:
        return np.full(len(durations), total // len(durations))
    rounded = np.rint(np.array([duration or 0 for duration in durations]) * rate).astype(int)
    for lengths in (rounded, rounded + 1):
        if lengths.sum() == total:
            return np.asarray(lengths)
    raise InputError(f"its {len(durations)} A-scans do not fill a row of {total} samples")


def _rows(data: h5py.Dataset, scan: list[Node], scale: Node) -> Callable[[int], np.ndarray]:
    """Reads a frame in the file's own unit. A scan against time is a ring, read oldest first."""
    oldest = scan[0].get("lastCellRewrited", 0) if scan else 0
    step = (scale["unitMax"] - scale["unitMin"]) / (scale["max"] - scale["min"])

    def read(frame: int) -> np.ndarray:
        place: Any = np.unravel_index(frame, data.shape[:-1])
        place = ((place[0] + oldest) % len(data), *place[1:]) if place else ()
        return np.asarray((data[place].astype(float) - scale["min"]) * step + scale["unitMin"])

    return read
