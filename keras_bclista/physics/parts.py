"""The parts of a `Setup`. All values are in SI units."""

import math
from typing import Self

import numpy as np
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from keras_bclista.physics.record import Record


class Probe(Record):
    """A uniform linear array along x, centred on x = 0.

    `element_width` switches directivity on. `dead_elements` count from 0.
    """

    num_elements: PositiveInt
    pitch: PositiveFloat
    element_width: PositiveFloat | None = None
    dead_elements: tuple[NonNegativeInt, ...] = ()

    @property
    def element_x(self) -> np.ndarray:
        return (np.arange(self.num_elements) - (self.num_elements - 1) / 2) * self.pitch

    @property
    def aperture(self) -> float:
        return self.num_elements * self.pitch


class Medium(Record):
    """An isotropic specimen, in contact or under `water_path` of couplant.

    `attenuation` is in dB per metre of path in the specimen, at the pulse's frequency.
    `beam_spread` makes amplitudes fall as 1 / sqrt(distance) each way.
    """

    velocity: PositiveFloat
    attenuation: NonNegativeFloat = 0.0
    beam_spread: bool = False
    water_path: NonNegativeFloat = 0.0
    couplant_velocity: PositiveFloat = 1480.0


class Sampling(Record):
    """The time axis of every A-scan."""

    rate: PositiveFloat
    num_samples: PositiveInt
    start_time: float = 0.0

    @property
    def times(self) -> np.ndarray:
        return self.start_time + np.arange(self.num_samples) / self.rate

    @property
    def end_time(self) -> float:
        return self.start_time + (self.num_samples - 1) / self.rate


class Grid(Record):
    """Pixel centres. x is measured from the array's centre, z from its face."""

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
        return self.x_start + np.arange(self.num_x) * self.x_step

    @property
    def z(self) -> np.ndarray:
        return self.z_start + np.arange(self.num_z) * self.z_step
