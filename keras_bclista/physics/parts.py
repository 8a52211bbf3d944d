"""The parts of a `Setup`. All values are in SI units."""

import math
from typing import Annotated, Self

import numpy as np
import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from keras_bclista.errors import InputError
from keras_bclista.physics.record import Record

ELEMENT_FILL = 0.85  # a usual width, over the pitch
_MOST_SHEAR_RATIO = 0.85  # a solid's bulk modulus is gone at 0.87


class Probe(Record):
    """A linear array, centred on x = 0.

    Args:
        num_elements: Dead ones included.
        pitch: Between the elements' centres, in m.
        element_width: In m. It switches their directivity on.
        dead_elements: Counted from 0.
        tilt: In radians, positive if the elements rise with their number, which steers the beam
            towards +x.
        positions: The elements' distances from the centre along the array, in m, if they are not
            `pitch` apart.
        gains: Each element's amplitude, on transmit and again on receive.
        delays: How late each element is, in s, on transmit and again on receive.
        directivity: Corrects each element's amplitude by `exp(c1 s^2 + c2 s^4 + ...)`, where s is
            the sine of the ray's angle from the element's normal.
    """

    num_elements: PositiveInt
    pitch: PositiveFloat
    element_width: PositiveFloat | None = None
    dead_elements: tuple[NonNegativeInt, ...] = ()
    tilt: Annotated[float, Field(gt=-math.pi / 2, lt=math.pi / 2)] = 0.0
    positions: tuple[float, ...] | None = None
    gains: tuple[NonNegativeFloat, ...] | None = Field(default=None, repr=False)
    delays: tuple[float, ...] | None = Field(default=None, repr=False)
    directivity: tuple[float, ...] = ()

    omitted_at_default = ("tilt", "positions", "gains", "delays", "directivity")

    @pydantic.model_validator(mode="after")
    def _check_positions(self) -> Self:
        if self.positions is not None and (
            len(self.positions) != self.num_elements or np.any(np.diff(self.positions) <= 0)
        ):
            raise ValueError("positions must rise, with one for each element")
        if any(
            len(each) != self.num_elements for each in (self.gains, self.delays) if each is not None
        ):
            raise ValueError("gains and delays need a value for each element")
        return self

    @property
    def along(self) -> np.ndarray:
        if self.positions:
            return np.array(self.positions)
        return (np.arange(self.num_elements) - (self.num_elements - 1) / 2) * self.pitch

    @property
    def element_x(self) -> np.ndarray:
        """(element,), in m."""
        return self.along * math.cos(self.tilt)

    @property
    def element_z(self) -> np.ndarray:
        """(element,), in m below the array's centre."""
        return self.along * -math.sin(self.tilt)

    @property
    def aperture(self) -> float:
        if self.positions:
            return self.positions[-1] - self.positions[0] + self.pitch
        return self.num_elements * self.pitch


class Medium(Record):
    """An isotropic part, in contact or under a couplant, which may be a wedge.

    Args:
        velocity: Of longitudinal waves in the part, in m/s.
        attenuation: In dB per m of path in the part, at the pulse's frequency.
        beam_spread: Makes amplitudes fall as 1 / sqrt(distance) each way.
        water_path: From the array's centre to the surface, in m; 0 in contact.
        couplant_velocity: In the water or the wedge, in m/s.
        shear_velocity: In m/s. It allows shear legs, and switches the coefficients of transmission
            and reflection on.
        thickness: At which a skip view is reflected, in m.
        density_ratio: The couplant's density over the part's.
    """

    velocity: PositiveFloat
    attenuation: NonNegativeFloat = 0.0
    beam_spread: bool = False
    water_path: NonNegativeFloat = 0.0
    couplant_velocity: PositiveFloat = 1480.0
    shear_velocity: PositiveFloat | None = None
    thickness: PositiveFloat | None = None
    density_ratio: PositiveFloat = 0.13

    omitted_at_default = ("shear_velocity", "thickness", "density_ratio")

    @pydantic.model_validator(mode="after")
    def _check_speeds(self) -> Self:
        if self.shear_velocity and self.shear_velocity > _MOST_SHEAR_RATIO * self.velocity:
            raise ValueError(
                f"`shear_velocity` {self.shear_velocity:g} is too near `velocity` "
                f"{self.velocity:g}, which must be the longitudinal velocity"
            )
        return self

    def speed(self, mode: str) -> float:
        """Of an "L" or a "T" wave."""
        if mode == "L":
            return self.velocity
        if not self.shear_velocity:
            raise InputError("a shear wave needs `shear_velocity`")
        return self.shear_velocity


class Firing(Record):
    """Elements that transmit together, as for a plane wave.

    Args:
        delays: (element,), in s.
        weights: (element,), with 0 for one that does not fire.
    """

    delays: tuple[float, ...]
    weights: tuple[float, ...]

    @classmethod
    def of_element(cls, probe: Probe, element: int) -> Self:
        """The `element` of the `probe` alone, counted from 0."""
        count = probe.num_elements
        return cls(delays=(0.0,) * count, weights=np.eye(count)[element].tolist())

    @classmethod
    def plane_wave(cls, probe: Probe, medium: Medium, angle: float, mode: str = "L") -> Self:
        """At `angle` from the normal in the specimen, in radians. Its least delay is 0."""
        slowness = math.sin(angle) / medium.speed(mode)
        delays = slowness * probe.element_x
        if abs(angle) > math.pi / 2 or (
            medium.water_path and abs(slowness) * medium.couplant_velocity > 1
        ):
            raise InputError(f"no plane wave enters the part at {math.degrees(angle):g} degrees")
        if medium.water_path:
            delays += math.sqrt(medium.couplant_velocity**-2 - slowness**2) * probe.element_z
        return cls(delays=(delays - delays.min()).tolist(), weights=(1.0,) * probe.num_elements)


class Sampling(Record):
    """The time axis of every A-scan.

    Args:
        rate: In Hz.
        num_samples: Of an A-scan.
        start_time: Of the first sample after the firing, in s.
    """

    rate: PositiveFloat
    num_samples: PositiveInt
    start_time: float = 0.0

    @property
    def times(self) -> np.ndarray:
        """(sample,), in s."""
        return self.start_time + np.arange(self.num_samples) / self.rate

    @property
    def end_time(self) -> float:
        return self.start_time + (self.num_samples - 1) / self.rate


class Grid(Record):
    """The pixels' centres, in m from the array's centre. z points down.

    Args:
        x_start: Of the first column.
        x_step: From one column to the next.
        num_x: Of columns.
        z_start: Of the first row.
        z_step: From one row to the next.
        num_z: Of rows.
    """

    x_start: float
    x_step: PositiveFloat
    num_x: PositiveInt
    z_start: PositiveFloat
    z_step: PositiveFloat
    num_z: PositiveInt

    @classmethod
    def covering(
        cls,
        probe: Probe,
        x_range: tuple[float, float],
        z_range: tuple[float, float],
        pixel_size: float,
    ) -> Self:
        """The grid over a region whose pixels come closest to `pixel_size`."""
        ratio = probe.pitch / pixel_size
        x_step = probe.pitch / (math.ceil(ratio - 0.25) if ratio > 0.625 else 1 / round(1 / ratio))
        # Columns that line up with an element see mirror-image delays, which halves the work.
        origin = float(probe.element_x[0])
        first = math.floor((x_range[0] - origin) / x_step + 1e-6)
        last = math.ceil((x_range[1] - origin) / x_step - 1e-6)
        return cls(
            x_start=origin + first * x_step,
            x_step=x_step,
            num_x=last - first + 1,
            z_start=z_range[0],
            z_step=pixel_size,
            num_z=math.ceil((z_range[1] - z_range[0]) / pixel_size - 1e-6) + 1,
        )

    @property
    def x(self) -> np.ndarray:
        """(column,), in m."""
        return self.x_start + np.arange(self.num_x) * self.x_step

    @property
    def z(self) -> np.ndarray:
        """(row,), in m."""
        return self.z_start + np.arange(self.num_z) * self.z_step
