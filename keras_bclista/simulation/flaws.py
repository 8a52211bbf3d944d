"""What a simulated part may hold. Lengths are in mm, and z is counted from the array's centre."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_bclista.errors import InputError

_FACET_MM = 0.5  # about the length over which a fatigue crack keeps its direction
_MAX_CONTRAST = 0.2
_MAX_LENGTH_MM = 1e4


class Hole(NamedTuple):
    """A side-drilled hole or a pore.

    Args:
        x_mm: Of its middle, from the array's centre.
        z_mm: Of its middle, below the array's centre, so with any water path or wedge.
        diameter_mm: Of its round section.
    """

    x_mm: float
    z_mm: float
    diameter_mm: float


class Crack(NamedTuple):
    """A planar flaw. It breaks any surface that it reaches.

    Args:
        x_mm: Of its middle, from the array's centre.
        z_mm: Of its middle, below the array's centre, so with any water path or wedge.
        length_mm: From tip to tip.
        angle_deg: From the surface, positive if it is deeper towards +x. A lamination has 0.
        roughness_mm: The rms height of its facets, which only the full-wave solver has.
        seed: Draws the facets.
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
    """Metal missing from the back wall, in the shape of a raised cosine.

    Args:
        x_mm: Of its middle, from the array's centre.
        width_mm: From rim to rim.
        depth_mm: How much of the wall is gone in its middle.
    """

    x_mm: float
    width_mm: float
    depth_mm: float


class Grain(NamedTuple):
    """The metal's grains, which make grain noise in the full-wave solver.

    Args:
        size_mm: Their mean size.
        contrast: The rms fraction by which their velocities differ.
        seed: Draws them.
    """

    size_mm: float
    contrast: float = 0.02
    seed: int = 0


AnyFlaw = Hole | Crack | Loss


def pore_cluster(
    x_mm: float, z_mm: float, width_mm: float, count: int, diameter_mm: float, seed: int = 0
) -> list[Hole]:
    """Porosity: pores that are scattered over a disc.

    Args:
        x_mm: Of its middle, from the array's centre.
        z_mm: Of its middle, below the array's centre, so with any water path or wedge.
        width_mm: The disc's diameter.
        count: Of the pores.
        diameter_mm: Their mean diameter.
        seed: Draws their places and sizes.

    Returns:
        A `Hole` for each pore.
    """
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
        lengths = flaw[:3] + flaw[4:5]
        is_finite = np.isfinite(flaw).all() and np.abs(lengths).max() < _MAX_LENGTH_MM
        if not (is_finite and min(sizes) > 0 and is_rough):
            raise InputError(f"{flaw} needs a size above 0, and lengths in mm, under 10 m")
    if grain and not (0 < grain.size_mm < _MAX_LENGTH_MM and 0 <= grain.contrast <= _MAX_CONTRAST):
        raise InputError(f"{grain} needs a size above 0, and a contrast up to {_MAX_CONTRAST}")
