"""What a simulated part may hold."""

import math
from typing import NamedTuple

import numpy as np


class Crack(NamedTuple):
    """Centred on (x, z). The angle is from the surface, positive if deeper towards +x."""

    x_mm: float
    z_mm: float
    length_mm: float
    angle_deg: float

    @property
    def tips_mm(self) -> np.ndarray:
        half = self.length_mm / 2 * np.exp(1j * math.radians(self.angle_deg))
        return np.asarray(complex(self.x_mm, self.z_mm) + np.array([-half, half]))


class Loss(NamedTuple):
    """Metal missing from the back wall, in the shape of a raised cosine."""

    x_mm: float
    width_mm: float
    depth_mm: float
