"""MFMC 2.0, the University of Bristol's HDF5 layout for array data."""

from typing import Any

import h5py
import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io import hdf5
from keras_bclista.io.capture import MAX_ELEMENTS, Capture, check_sizes, element_indices
from keras_bclista.io.containers import Stored
from keras_bclista.io.layout import MAX_TILT_DEGREES, linear_layout


def find_sequences(file: h5py.File) -> dict[str, h5py.Group]:
    groups = {"/": file, **hdf5.objects(file)}
    return {
        name: group
        for name, group in groups.items()
        if hdf5.text_attribute(group, "TYPE") == "SEQUENCE"
    }


def _dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    dataset = hdf5.member(group, name)
    if not isinstance(dataset, h5py.Dataset):
        raise InputError(f"{group.name} lacks {name}, which MFMC requires; export the file again")
    return hdf5.inside(dataset)


def _numbers(group: h5py.Group, name: str, required: bool = False) -> np.ndarray:
    """A field's values, flattened. Writers disagree on which fields are attributes."""
    if name in group.attrs:
        return np.asarray(group.attrs[name], float).ravel()
    if required or hdf5.member(group, name) is not None:
        return Stored.of(_dataset(group, name)).values()
    return np.zeros(0)


def _referenced(group: h5py.Group, name: str) -> list[h5py.Group]:
    references, file = _dataset(group, name), group.file
    if references.size > MAX_ELEMENTS**2:
        raise InputError(f"{name} has the absurd shape {references.shape}")
    return [file[reference] for reference in np.ravel(references[()])]


def _has_data(sequence: h5py.Group) -> bool:
    data = hdf5.member(sequence, "MFMC_DATA")
    return isinstance(data, h5py.Dataset) and bool(data.size)


def read_mfmc(sequences: dict[str, h5py.Group], variable: str | None) -> Capture:
    names = [name for name, sequence in sequences.items() if _has_data(sequence)]
    if not names:
        raise InputError("no MFMC sequence in it holds data; check the export")
    chosen = [name for name in names if variable is None or name.strip("/") == variable.strip("/")]
    if len(chosen) != 1:
        raise InputError(f"choose one of its sequences with `variable`: {', '.join(names)}")
    sequence = sequences[chosen[0]]
    data = _dataset(sequence, "MFMC_DATA")
    if data.ndim not in (2, 3) or data.dtype.kind not in "iuf":
        raise InputError(
            f"MFMC_DATA is {data.dtype} {data.shape}, not numbers in (frames, A-scans, time)"
        )
    num_frames, num_traces, num_samples = (1, *data.shape)[-3:]
    check_sizes(num_frames, num_traces, num_samples)

    laws = _Laws()
    transmitters, receivers = (
        laws.read(sequence, name, num_traces) for name in ("TRANSMIT_LAW", "RECEIVE_LAW")
    )
    probe = laws.probes[0]
    centres = _numbers(probe, "ELEMENT_POSITION", required=True).reshape(-1, 3)
    half_axes = [
        _numbers(probe, name).reshape(-1, 3) for name in ("ELEMENT_MINOR", "ELEMENT_MAJOR")
    ]
    layout = linear_layout(centres, [axis for axis in half_axes if axis.size])
    stand_off, wedge_obstacles = _wedge(probe, centres)
    warnings = layout.warnings
    if hdf5.member(sequence, "MFMC_DATA_IM") is not None:
        warnings += ("MFMC_DATA_IM was ignored: MFMC_DATA must be the A-scans before demodulation",)
    if len(laws.probes) > 1:
        transmitters, receivers = np.minimum([transmitters, receivers], len(centres))
    capture = Capture(
        format="MFMC",
        num_frames=num_frames,
        num_elements=len(centres),
        num_samples=num_samples,
        transmitters=element_indices(transmitters, len(centres), "ELEMENT"),
        receivers=element_indices(receivers, len(centres), "ELEMENT"),
        read_traces=lambda frame: data[frame] if data.ndim == 3 else data[()],
        positions=_positions(sequence, probe, num_frames),
        obstacles=(*layout.obstacles, *laws.obstacles(), *wedge_obstacles),
        warnings=warnings,
    )

    def last(group: h5py.Group, name: str, scale: float = 1.0) -> float | None:
        # Speeds are stored as [shear, longitudinal].
        values = _numbers(group, name)
        return scale * float(values[-1]) if values.size else None

    step = last(sequence, "TIME_STEP", 1e6)
    return capture.described_by_file(
        {
            "pitch_mm": layout.pitch_mm,
            "element_width_mm": layout.element_width_mm,
            "sampling_mhz": 1 / step if step else None,
            "start_us": last(sequence, "START_TIME", 1e6),
            "frequency_mhz": last(probe, "CENTRE_FREQUENCY", 1e-6),
            "velocity": last(sequence, "SPECIMEN_VELOCITY"),
            "water_path_mm": 1e3 * stand_off if stand_off else None,
            "couplant_velocity": last(sequence, "WEDGE_VELOCITY") if stand_off else None,
            "dead_elements": (np.flatnonzero(_numbers(probe, "DEAD_ELEMENT")) + 1).tolist() or None,
        }
    )


class _Laws:
    """Finds the one element that each law uses, and notes the laws that are more than that."""

    def __init__(self) -> None:
        self.probes: list[h5py.Group] = []
        self._elements: dict[Any, float] = {}
        self._delays: set[float] = set()
        self._most_elements = 1

    def read(self, sequence: h5py.Group, name: str, num_traces: int) -> np.ndarray:
        laws = _referenced(sequence, name)
        if len(laws) != num_traces:
            raise InputError(f"{name} has {len(laws)} entries for {num_traces} A-scans")
        return np.array([self._element(law) for law in laws])

    def _element(self, law: h5py.Group) -> float:
        if law.id not in self._elements:
            elements, weights = _numbers(law, "ELEMENT", required=True), _numbers(law, "WEIGHTING")
            used = np.flatnonzero(weights if weights.size else np.ones(len(elements)))
            self._most_elements = max(self._most_elements, len(used))
            self._delays.update(_numbers(law, "DELAY")[used[0] :][:1])
            probes = _referenced(law, "PROBE")
            probe = probes[min(used[0], len(probes) - 1)]
            if probe not in self.probes:
                self.probes.append(probe)
            self._elements[law.id] = elements[used[0]]
        return self._elements[law.id]

    def obstacles(self) -> list[str]:
        if self._most_elements > 1:
            return [f"its laws fire or sum several elements (up to {self._most_elements}) at once"]
        checks = {
            "the sequence uses several probes": len(self.probes) > 1,
            "its laws delay single elements": any(self._delays),
        }
        return [text for text, applies in checks.items() if applies]


def _wedge(probe: h5py.Group, centres: np.ndarray) -> tuple[float, list[str]]:
    """The distance to a wedge's or water path's surface, and what is wrong with that surface."""
    point, normal = _numbers(probe, "WEDGE_SURFACE_POINT"), _numbers(probe, "WEDGE_SURFACE_NORMAL")
    if normal.size != 3 or not np.linalg.norm(normal) > 0:
        return 0.0, []
    normal = normal / np.linalg.norm(normal)
    tilt = np.degrees(np.arccos(min(abs(normal[2]), 1)))
    if tilt > MAX_TILT_DEGREES:
        return 0.0, [f"the wedge is tilted by {tilt:.1f} degrees"]
    return (abs(float((point - centres.mean(axis=0)) @ normal)) if point.size == 3 else 0.0), []


def _positions(sequence: h5py.Group, probe: h5py.Group, num_frames: int) -> np.ndarray | None:
    needed = ("PROBE_POSITION", "PROBE_PLACEMENT_INDEX")
    if any(hdf5.member(sequence, name) is None for name in needed):
        return None
    probes = _referenced(sequence, "PROBE_LIST")
    of_all_probes = _numbers(sequence, "PROBE_POSITION").reshape(-1, len(probes), 3)
    places = of_all_probes[:, probes.index(probe)]
    index = _dataset(sequence, "PROBE_PLACEMENT_INDEX")
    first = np.ravel(index[:num_frames, 0] if index.ndim == 2 else index[:1])
    if len(first) != num_frames or not np.all((first >= 1) & (first <= len(places))):
        raise InputError(
            "PROBE_PLACEMENT_INDEX does not point at PROBE_POSITION; export the file again"
        )
    return np.asarray(places[first.astype(int) - 1])
