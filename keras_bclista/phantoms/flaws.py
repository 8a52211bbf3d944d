"""What a simulated part may hold. Lengths are in mm, and z is counted from the array's centre."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_bclista.errors import InputError

_FACET_MM = 0.5  # about the length over which a fatigue crack keeps its direction
_MAX_CONTRAST = 0.2


class Hole(NamedTuple):
    """A side-drilled hole or a pore, centred on (x, z)."""

    x_mm: float
    z_mm: float
    diameter_mm: float


class Crack(NamedTuple):
    """Centred on (x, z). The angle is from the surface, positive if deeper towards +x.

    At 0 degrees it is a lamination, and it breaks any surface that it reaches. `roughness_mm` is
    the rms height of its facets, which the `seed` draws; only the full-wave solver has those.
    """

    x_mm: float
    z_mm: float
    length_mm: float
    angle_deg: float
    roughness_mm: float = 0.0
    seed: int = 0

    @property
    def tips_mm(self) -> np.ndarray:
        half = self.length_mm / 2 * np.exp(1j * math.radians(self.angle_deg))
        return np.asarray(complex(self.x_mm, self.z_mm) + np.array([-half, half]))

    @property
    def face_mm(self) -> np.ndarray:
        """Its corners from tip to tip, as x + 1j z."""
        count = max(math.ceil(self.length_mm / _FACET_MM), 2)
        heights = np.random.default_rng(self.seed).normal(0, self.roughness_mm, count - 1)
        across = 1j * np.exp(1j * math.radians(self.angle_deg))
        start, end = self.tips_mm
        return np.asarray(np.linspace(start, end, count + 1) + across * np.pad(heights, 1))


class Loss(NamedTuple):
    """Metal missing from the back wall, in the shape of a raised cosine."""

    x_mm: float
    width_mm: float
    depth_mm: float


class Grain(NamedTuple):
    """Grains of a mean size, whose speeds differ by the rms fraction `contrast`."""

    size_mm: float
    contrast: float = 0.02
    seed: int = 0


AnyFlaw = Hole | Crack | Loss


def pore_cluster(
    x_mm: float, z_mm: float, width_mm: float, count: int, diameter_mm: float, seed: int = 0
) -> list[Hole]:
    """Pores of about this diameter, scattered over a disc around (x, z)."""
    rng = np.random.default_rng(seed)
    offsets = width_mm / 2 * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    sizes = diameter_mm * rng.uniform(0.7, 1.3, count)
    return [
        Hole(x_mm + offset.real, z_mm + offset.imag, size)
        for offset, size in zip(offsets.tolist(), sizes.tolist(), strict=True)
    ]


def require_valid(flaws: Sequence[AnyFlaw], grain: Grain | None) -> None:
    for flaw in flaws:
        if not isinstance(flaw, AnyFlaw):
            raise InputError(f"a flaw must be a Hole, a Crack or a Loss, not {flaw!r}")
        sizes = flaw[1:3] if isinstance(flaw, Loss) else flaw[2:3]
        is_rough = not isinstance(flaw, Crack) or min(flaw.roughness_mm, flaw.seed) >= 0
        if not (np.isfinite(flaw).all() and all(0 < size < 1e4 for size in sizes) and is_rough):
            raise InputError(f"{flaw} needs a finite place, and a size above 0")
    if grain and not (0 < grain.size_mm < 1e4 and 0 <= grain.contrast <= _MAX_CONTRAST):
        raise InputError(f"{grain} needs a size above 0, and a contrast up to {_MAX_CONTRAST}")
