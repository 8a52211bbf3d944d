"""MFMC 2.0, the University of Bristol's HDF5 layout for array data."""

import functools
from typing import Any

import h5py
import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io import hdf5
from keras_bclista.io.capture import (
    MAX_ELEMENTS,
    Capture,
    check_sizes,
    element_indices,
    without_padding,
)
from keras_bclista.io.containers import Stored
from keras_bclista.io.laws import Law, Wiring
from keras_bclista.io.layout import LEAST_TILT_DEGREES, Layout, linear_layout

_MOST_TRAVEL = 0.2  # of the pitch, which is about a tenth of a wavelength


def find_groups(file: h5py.File, kind: str) -> dict[str, h5py.Group]:
    groups = {"/": file, **hdf5.objects(file)}
    return {
        name: group for name, group in groups.items() if hdf5.text_attribute(group, "TYPE") == kind
    }


def _dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    dataset = hdf5.member(group, name)
    if not isinstance(dataset, h5py.Dataset):
        raise InputError(f"{group.name} lacks {name}, which MFMC requires; export the file again")
    return hdf5.inside(dataset)


def _numbers(group: h5py.Group, name: str, required: bool = False) -> np.ndarray:
    """A field's values, flattened. Writers disagree on which fields are attributes."""
    if (values := hdf5.attribute(group, name)).size:
        return values.astype(float)
    stored = hdf5.member(group, name)
    if required or (stored is not None and getattr(stored, "shape", ()) is not None):
        return Stored.of(_dataset(group, name)).values()
    return np.zeros(0)


def _texts(group: h5py.Group, *names: str) -> str:
    return " ".join(filter(None, (hdf5.text_attribute(group, name) for name in names)))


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
        raise InputError("it is an MFMC file, but has no sequence with A-scans; check the export")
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

    probes: list[h5py.Group] = []
    transmit, receive = (
        _laws(sequence, name, num_traces, probes) for name in ("TRANSMIT_LAW", "RECEIVE_LAW")
    )
    if not probes:
        raise InputError("every law has a WEIGHTING of zero; check the export")
    probe = probes[0]
    centres = _numbers(probe, "ELEMENT_POSITION", required=True).reshape(-1, 3)
    half_axes = [
        _numbers(probe, name).reshape(-1, 3) for name in ("ELEMENT_MINOR", "ELEMENT_MAJOR")
    ]
    layout = linear_layout(centres, [axis for axis in half_axes if axis.size])
    count = max(len(_numbers(each, "ELEMENT_POSITION")) // 3 for each in probes)
    wiring, gains = Wiring(transmit, receive, count), _gains(sequence, num_samples)
    wedge, wedge_obstacles = _wedge(probe, centres, layout)
    axes = _axes(sequence, probe)
    wedge, contradictions = _against_placement(wedge, layout, axes)
    placed = _placement(sequence, probe, num_frames, layout, wedge, axes)
    warnings = (*layout.warnings, *contradictions, *placed.pop("warnings", ()))
    if hdf5.member(sequence, "MFMC_DATA_IM") is not None:
        warnings += ("MFMC_DATA_IM was ignored: MFMC_DATA must be the A-scans before demodulation",)

    def last(group: h5py.Group, name: str, scale: float = 1.0) -> float | None:
        values = _numbers(group, name)
        return scale * float(values[-1]) if values.size else None

    step = last(sequence, "TIME_STEP")

    def read_traces(frame: int) -> np.ndarray:
        traces = without_padding(data[frame] if data.ndim == 3 else data[()])
        if np.ptp(gains) and data.dtype.kind != "f":  # a digitiser's offset was never amplified
            traces = traces - np.median(traces, axis=1, keepdims=True)
        return wiring.undone(traces / gains if np.any(gains != 1) else traces, step and 1 / step)

    several = ("the sequence uses several probes",) * (len(probes) > 1)
    capture = Capture(
        format="MFMC",
        num_frames=num_frames,
        num_elements=count,
        num_samples=num_samples,
        read_traces=read_traces,
        obstacles=(*layout.obstacles, *wiring.obstacles, *several, *wedge_obstacles),
        warnings=warnings,
        spacing=layout.spacing,
        identifiers={
            "probe": _texts(probe, "PROBE_MANUFACTURER", "PROBE_TAG", "PROBE_SERIAL_NUMBER"),
            "operator": _texts(sequence, "OPERATOR"),
            "recorded": _texts(sequence, "DATE_AND_TIME"),
        },
        **wiring.fields,
        **placed,
    )
    speeds = _numbers(sequence, "SPECIMEN_VELOCITY")  # shear, and then longitudinal
    return capture.described_by_file(
        {
            "pitch_mm": layout.pitch_mm,
            "element_width_mm": layout.element_width_mm,
            "sampling_mhz": 1e-6 / step if step else None,
            "start_us": last(sequence, "START_TIME", 1e6),
            "frequency_mhz": last(probe, "CENTRE_FREQUENCY", 1e-6),
            "velocity": last(sequence, "SPECIMEN_VELOCITY"),
            "shear_velocity": speeds[0] if len(speeds) == 2 and 0 < speeds[0] < speeds[1] else None,
            "couplant_velocity": last(sequence, "WEDGE_VELOCITY") if any(wedge.values()) else None,
            "dead_elements": (np.flatnonzero(_numbers(probe, "DEAD_ELEMENT")) + 1).tolist() or None,
            **(wedge or {"wedge_angle_deg": layout.tilt_degrees()}),
        }
    )


def _laws(sequence: h5py.Group, name: str, num_traces: int, probes: list[h5py.Group]) -> list[Law]:
    """Each A-scan's law. The probes that they use are added to `probes`."""
    groups = _referenced(sequence, name)
    if len(groups) != num_traces:
        raise InputError(f"{name} has {len(groups)} entries for {num_traces} A-scans")

    @functools.cache
    def read(group: h5py.Group) -> Law:
        numbers, weights = _numbers(group, "ELEMENT", required=True), _numbers(group, "WEIGHTING")
        named = _referenced(group, "PROBE")
        used = Law.of(np.arange(len(numbers)), weights=weights).elements
        own = list(dict.fromkeys(named[min(place, len(named) - 1)] for place in used))
        probes.extend(probe for probe in own if probe not in probes)
        count = max(
            (len(_numbers(each, "ELEMENT_POSITION", True)) // 3 for each in named), default=0
        )
        return Law.of(element_indices(numbers, count, "ELEMENT"), _numbers(group, "DELAY"), weights)

    return [read(group) for group in groups]


def _gains(sequence: h5py.Group, num_samples: int) -> np.ndarray:
    """What the instrument multiplied each sample by. It blanked those where this is infinite."""
    gains = np.ones(num_samples)
    for name, lengths in [("DAC_CURVE", [num_samples]), ("RECEIVER_AMPLIFIER_GAIN", [1])]:
        if len(values := _numbers(sequence, name)):
            if len(values) not in lengths or not (np.all(values >= 0) and 0 < values.max() < 1e30):
                raise InputError(f"{name} must be {lengths[0]} linear gains; export the file again")
            gains *= values
    return np.where(gains > 0, gains, np.inf)


def _wedge(
    probe: h5py.Group, centres: np.ndarray, layout: Layout
) -> tuple[dict[str, float | None], list[str]]:
    """The settings for a wedge's or water path's surface, and what is wrong with that surface."""
    point, normal = _numbers(probe, "WEDGE_SURFACE_POINT"), _numbers(probe, "WEDGE_SURFACE_NORMAL")
    if normal.size != 3 or not np.linalg.norm(normal) > 0:
        return {}, []
    normal = normal / np.linalg.norm(normal)
    height = float((point - (centres[0] + centres[-1]) / 2) @ normal) if point.size == 3 else 0.0
    down = normal * np.sign(height or normal[2])
    across = np.cross(layout.direction, [0, 0, 1])
    roof = np.degrees(np.arcsin(min(abs(across @ down) / (np.linalg.norm(across) or 1), 1)))
    return (
        {"water_path_mm": 1e3 * abs(height) or None, "wedge_angle_deg": layout.tilt_degrees(down)},
        [f"the wedge has a roof angle of {roof:.1f} degrees"] * bool(roof > LEAST_TILT_DEGREES),
    )


def _per_placement(sequence: h5py.Group, probe: h5py.Group, name: str) -> np.ndarray:
    """(placement, xyz); empty if the file lacks it."""
    if not len(values := _numbers(sequence, name)):
        return np.zeros((0, 3))
    probes = _referenced(sequence, "PROBE_LIST")
    return values.reshape(-1, len(probes), 3)[:, probes.index(probe)]


def _axes(sequence: h5py.Group, probe: h5py.Group) -> np.ndarray:
    """(placement, axis, xyz): the probe's axes in the global frame; empty if they are not given."""
    along, across = (_per_placement(sequence, probe, f"PROBE_{axis}_DIRECTION") for axis in "XY")
    if len(along) != len(across):
        return np.zeros((0, 3, 3))
    axes = np.stack([along, across, np.cross(along, across)], axis=1)
    return np.asarray(axes / (np.linalg.norm(axes, axis=2, keepdims=True) + 1e-30))


def _against_placement(
    wedge: dict[str, float | None], layout: Layout, axes: np.ndarray
) -> tuple[dict[str, float | None], list[str]]:
    """A probe that leans in the global frame gives the wedge's angle a second time.

    Where the two are mirror images, as in the format's own example, the placement is right.
    """
    if not (wedge and len(axes)):
        return wedge, []
    down = axes[0, :, 2] * np.copysign(1, axes[0, 2, 2])
    placed, stated = layout.tilt_degrees(down), wedge["wedge_angle_deg"] or 0.0
    if not placed or abs(placed - stated) < LEAST_TILT_DEGREES:
        return wedge, []
    is_mirrored = abs(placed + stated) < LEAST_TILT_DEGREES
    warning = (
        f"the wedge's normal tilts the array by {stated:.1f} degrees, but the probe's placement by "
        f"{placed:.1f}; the {'placement' if is_mirrored else 'wedge'} was believed, and "
        "`wedge_angle_deg` overrides it"
    )
    return {**wedge, "wedge_angle_deg": placed} if is_mirrored else wedge, [warning]


def _placement(
    sequence: h5py.Group,
    probe: h5py.Group,
    num_frames: int,
    layout: Layout,
    wedge: dict[str, Any],
    axes: np.ndarray,
) -> dict[str, Any]:
    """A capture's `positions` and `heading`, and `warnings` for what those cannot say."""
    needed = ("PROBE_POSITION", "PROBE_PLACEMENT_INDEX")
    if any(hdf5.member(sequence, name) is None for name in needed):
        return {}
    places = _per_placement(sequence, probe, "PROBE_POSITION")
    index = _dataset(sequence, "PROBE_PLACEMENT_INDEX")
    positions, travel = np.empty((num_frames, 3)), 0.0
    for frame, position in enumerate(positions):
        numbers = np.ravel(index[frame : frame + 1] if index.ndim == 2 else index[()])
        if not (len(numbers) and np.all((numbers >= 1) & (numbers <= len(places)))):
            raise InputError(
                "PROBE_PLACEMENT_INDEX does not point at PROBE_POSITION; export the file again"
            )
        visited = places[numbers.astype(int) - 1]
        position[:] = visited[0] + np.mean(visited - visited[0], axis=0)
        travel = max(travel, 1e3 * float(np.linalg.norm(np.ptp(visited, axis=0))))

    tilt = np.radians(wedge.get("wedge_angle_deg") or 0)  # the results' x is along the surface
    warnings, heading = [], np.cos(tilt) * layout.direction + np.sin(tilt) * np.eye(3)[2]
    if travel > _MOST_TRAVEL * (layout.pitch_mm or 0):
        warnings.append(
            f"the probe moves by up to {travel:.2g} mm within a frame, but is imaged as if it "
            "stood at its mean position; flaws may smear or be lost"
        )
    if len(axes):
        heading = heading @ axes[0]
        lean = np.degrees(np.arccos(np.abs(axes[:, 2, 2]).clip(0, 1))).max()
        if lean > LEAST_TILT_DEGREES and not wedge:
            warnings.append(
                f"the probe leans by up to {lean:.1f} degrees in the file's frame, which does not "
                "say where the surface is; if it leans against that, use `immersed`"
            )
        if np.degrees(np.abs(axes - axes[0]).max()) > LEAST_TILT_DEGREES:
            warnings.append("the probe turns during the scan; each frame is in its own axes")
    return {"positions": positions, "heading": tuple(heading.tolist()), "warnings": tuple(warnings)}
