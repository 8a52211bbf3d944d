"""The `exp_data` struct of the University of Bristol's BRAIN software."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.io.capture import Capture, check_sizes, element_indices
from keras_bclista.io.containers import Stored
from keras_bclista.io.layout import linear_layout

_SPEEDS = (
    "material_L_velocity",
    "material/vel_spherical_harmonic_coeffs",
    "material/vel_elipse",
    "vel_elipse",
    "ph_velocity",
    "material/ph_velocity",
    "material/velocity",
)
_ANISOTROPIC = "the material is anisotropic but is imaged with one velocity; positions may be off"
_LOCATED = (
    "the file's location has an angle but no stand-off, so the surface is taken from its echo"
)


def find_structs(arrays: Mapping[str, Stored]) -> list[str]:
    names = [name.removesuffix("/time_data") for name in arrays if name.endswith("/time_data")]
    return [name for name in names if f"{name}/tx" in arrays or name == "exp_data"]


def read_brain(arrays: Mapping[str, Stored], struct: str, container: str) -> Capture:
    def optional(name: str) -> np.ndarray:
        return arrays[f"{struct}/{name}"].values() if f"{struct}/{name}" in arrays else np.zeros(0)

    missing = [name for name in ("time", "tx", "rx", "array/el_xc") if not optional(name).size]
    if missing:
        raise InputError(f"{struct} lacks {', '.join(missing)}; export it again from BRAIN")
    data, time = arrays[f"{struct}/time_data"], optional("time")
    num_elements, num_traces = len(optional("array/el_xc")), len(optional("rx"))
    if (
        data.shape[:2] != (len(time), num_traces)
        or len(optional("tx")) not in (1, num_traces)
        or data.shape[3:]
    ):
        raise InputError(
            f"time_data has the shape {data.shape}, but time has {len(time)} entries, tx "
            f"{len(optional('tx'))} and rx {num_traces}; export it again from BRAIN"
        )
    if data.dtype.kind == "c":
        raise InputError("time_data is complex; export the real A-scans")
    num_frames = data.shape[2] if data.shape[2:] else 1
    check_sizes(num_frames, num_traces, len(time))
    step = (time[-1] - time[0]) / (len(time) - 1)
    if not (step > 0 and np.abs(time - time[0] - step * np.arange(len(time))).max() < 0.1 * step):
        raise InputError("time does not rise in even steps; resample the A-scans")

    def points(suffix: str) -> np.ndarray:
        axes = [optional(f"array/el_{axis}{suffix}") for axis in "xyz"]
        return np.stack([axis if axis.size else np.zeros(num_elements) for axis in axes], axis=1)

    tips = [points(suffix) for suffix in "12" if optional(f"array/el_x{suffix}").size]
    layout = linear_layout(points("c"), [tip - points("c") for tip in tips])
    speed, anisotropic = _speed(arrays, struct)

    def scalar(name: str, scale: float = 1.0) -> float | None:
        """BRAIN writes 0 for what it does not know."""
        values = optional(name)[:1]
        return scale * float(values[0]) if values.any() else None

    # BRAIN's angle is positive where the elements rise with x, and ours with their number.
    angle = (scalar("location/angle1") or 0.0) * math.copysign(1, layout.direction[0])
    tilt = angle + (layout.tilt_degrees() or 0.0)
    height = scalar("location/standoff", 1e3)  # of the first element
    half_length = (layout.pitch_mm or 0.0) * (num_elements - 1) / 2
    immersed = bool(angle and not height)
    transmitters = element_indices(optional("tx"), num_elements, "tx")
    warnings = layout.warnings + (_ANISOTROPIC,) * anisotropic + (_LOCATED,) * immersed
    capture = Capture(
        format=f"BRAIN ({container})",
        num_frames=num_frames,
        num_elements=num_elements,
        num_samples=len(time),
        transmitters=np.broadcast_to(transmitters, num_traces),
        receivers=element_indices(optional("rx"), num_elements, "rx"),
        read_traces=lambda frame: data.read(2 if data.shape[2:] else None, frame).T,
        obstacles=layout.obstacles,
        warnings=warnings,
        spacing=layout.spacing,
        immersed=immersed,
    )
    if num_elements > 1 and not np.ptp(transmitters):  # BRAIN's way to say that all fired at once
        together = np.array([[np.zeros(num_elements), np.ones(num_elements)]])
        capture = replace(
            capture, transmitters=np.zeros(num_traces, int), num_firings=1, laws=together
        )
    return capture.described_by_file(
        {
            "pitch_mm": layout.pitch_mm,
            "element_width_mm": layout.element_width_mm,
            "sampling_mhz": 1e-6 / step,
            "start_us": 1e6 * time[0],
            "frequency_mhz": scalar("array/centre_freq", 1e-6),
            "velocity": speed,
            "shear_velocity": scalar("material_T_velocity"),
            "couplant_velocity": scalar("water_velocity"),
            "thickness_mm": scalar("material_thickness", 1e3),
            "delay_us": scalar("instrument_delay", 1e6),
            "water_path_mm": height and height + half_length * math.sin(math.radians(tilt)),
            "wedge_angle_deg": tilt or None,
        }
    )


def _speed(arrays: Mapping[str, Stored], struct: str) -> tuple[float | None, bool]:
    """From the field that BRAIN would use, and whether the velocity depends on the direction."""
    polynomial = any(name.startswith(struct) and "vel_poly" in name for name in arrays)
    for name in _SPEEDS:
        stored = arrays.get(f"{struct}/{name}")
        if not (stored and (values := stored.values()).any()):
            continue
        if "harmonic" in name:  # the mean is in the middle of the first row
            mean = values[(stored.shape[-1] - 1) // 2 if stored.shape else 0]
            return float(mean), bool(polynomial or np.count_nonzero(values) > 1)
        if "elipse" in name:  # the velocity along the surface, and then that through the wall
            return float(values[:2][-1]), bool(polynomial or np.ptp(values[:2]))
        return float(values[0]), polynomial
    return None, polynomial
