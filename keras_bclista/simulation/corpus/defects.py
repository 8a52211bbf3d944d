"""Draws what is wrong with a part. Lengths are in mm, and sizes are drawn in wavelengths."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from keras_bclista.physics.outline import Part, Weld
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.flaws import AnyFlaw, Crack, Hole, Loss, pore_cluster
from keras_bclista.simulation.fullwave.shapes import flaw_outline

_IN_PLATES = (
    "hole",
    "hole",
    "pair",
    "pores",
    "crack",
    "crack",
    "surface crack",
    "lamination",
    "loss",
)
_IN_WELDS = (
    "hole",
    "pores",
    "crack",
    "lack of fusion",
    "lack of fusion",
    "root crack",
    "root crack",
    "toe crack",
)
_IN_CROWDED_PLATES = (*_IN_PLATES, "hole", "hole", "row", "long lamination")
_IN_CROWDED_WELDS = (*_IN_WELDS, "toe crack")
_MIN_GAP_WAVELENGTHS = 1.5  # between two defects, unless they are drawn as a pair
_MIN_CROWDED_GAP_WAVELENGTHS = 0.8  # nearer, they are one flaw to any standard
_MIN_LIGAMENT_WAVELENGTHS = 0.3  # between a buried one and a surface
_MAX_TRIALS = 200


class Defect(NamedTuple):
    """What an inspector would list once: a flaw, or a cluster of pores."""

    kind: str
    flaws: list[AnyFlaw]

    def outline_mm(self, part: Part, surface: float) -> np.ndarray:
        """Points all over its faces within the metal, as x + 1j z."""
        lines = [flaw_outline(flaw, part, surface) for flaw in self.flaws]
        points = np.concatenate(
            [np.interp(np.linspace(0, len(line) - 1, 65), range(len(line)), line) for line in lines]
        )
        is_inside = (points.imag >= part.top(points.real)) & (points.imag <= part.back(points.real))
        return np.asarray(1e3 * (points[is_inside] + 1j * surface))


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def draw_lone_hole(rng: np.random.Generator, setup: Setup, part: Part) -> Defect:
    """Under the array's middle, and so far from both surfaces that a time gate holds it alone."""
    wavelength = 1e3 * setup.wavelength
    x = wavelength * rng.uniform(-1, 1)
    z = rng.uniform(6 * wavelength, 1e3 * float(part.back(0)) - 6 * wavelength)
    return Defect("hole", [Hole(x, z, wavelength * log_uniform(rng, 0.25, 2))])


def draw_defects(
    rng: np.random.Generator, setup: Setup, part: Part, is_crowded: bool = False
) -> list[Defect]:
    """One to three, or if it `is_crowded` up to seven; and more with a close pair or a row."""
    in_plates = _IN_CROWDED_PLATES if is_crowded else _IN_PLATES
    in_welds = _IN_CROWDED_WELDS if is_crowded else _IN_WELDS
    choices = in_welds if part.weld else in_plates
    wanted = rng.integers(1, (5 if part.weld else 8) if is_crowded else 4)
    gap = _MIN_CROWDED_GAP_WAVELENGTHS if is_crowded else _MIN_GAP_WAVELENGTHS
    kept: list[Defect] = []
    taken = np.array([np.inf], complex)
    surface, wavelength = (
        setup.medium.water_path,
        1e3 * setup.medium.velocity / setup.pulse.frequency,
    )
    for _ in range(_MAX_TRIALS):
        drawn = list(_Draw(rng, setup, part).defects(str(rng.choice(choices))))
        points = np.concatenate([defect.outline_mm(part, surface) for defect in drawn])
        flaws = [flaw for defect in drawn for flaw in defect.flaws]
        x, depth = 1e-3 * points.real, 1e-3 * points.imag - surface
        ligament = 1e3 * np.min(
            np.minimum(depth - part.top(x), part.back(x) - depth), initial=np.inf
        )
        is_buried = drawn[0].kind not in ("surface crack", "root crack", "toe crack", "loss")
        if (
            all(len(Defect("", [flaw]).outline_mm(part, surface)) for flaw in flaws)
            and (ligament > _MIN_LIGAMENT_WAVELENGTHS * wavelength or not is_buried)
            and np.abs(points[:, None] - taken).min() > gap * wavelength
        ):
            kept, taken = kept + drawn, np.append(taken, points)
        if len(kept) >= wanted:
            break
    return kept


class _Draw:
    """One place, and defects at it."""

    def __init__(self, rng: np.random.Generator, setup: Setup, part: Part) -> None:
        self._rng, self._part, self._surface = rng, part, 1e3 * setup.medium.water_path
        self._wavelength = 1e3 * setup.medium.velocity / setup.pulse.frequency
        self._wavelength *= 0.7 if part.weld else 1  # shear waves show smaller things
        self._fraction = rng.uniform(0.12, 0.95)  # of the way down
        self._x = 1e3 * setup.probe.aperture * rng.uniform(-0.45, 0.45)
        if weld := part.weld:
            height = (1 - self._fraction) * (part.thickness or 0)
            self._x = 1e3 * (weld.centre + rng.uniform(-0.8, 0.8) * float(weld.half_width(height)))
        top, back = self._surfaces(self._x)
        self._z, self._thickness = top + self._fraction * (back - top), back - top

    def defects(self, kind: str) -> Iterator[Defect]:
        rng, x, z = self._rng, self._x, self._z
        if kind == "hole":
            yield Defect(kind, [Hole(x, z, self._size(0.25, 3, 0.3))])
        elif kind == "pair":
            half = self._size(0.6, 2) / 2 * np.exp(1j * rng.normal(0, 0.3))
            for end in complex(x, z) + np.array([-half, half]):
                yield Defect("hole", [Hole(end.real, end.imag, abs(half) * rng.uniform(0.6, 1))])
        elif kind == "row":
            count = int(rng.integers(3, 8))
            step = self._size(0.8, 2) * np.exp(1j * rng.normal(0, 0.2))
            diameter = abs(step) * rng.uniform(0.3, 0.6)
            for place in complex(x, z) + step * (np.arange(count) - (count - 1) / 2):
                yield Defect("hole", [Hole(place.real, place.imag, diameter)])
        elif kind == "long lamination":
            yield Defect("lamination", [Crack(x, z, self._size(10, 30), rng.normal(0, 1))])
        elif kind == "pores":
            sizes = self._size(1.5, 4, 0.4), int(rng.integers(3, 8)), self._size(0.25, 0.6)
            yield Defect(kind, [*pore_cluster(x, z, *sizes, self._seed())])
        elif kind == "crack":
            yield Defect(
                kind, [self._crack(complex(x, z), self._size(1, 7, 0.5), rng.uniform(-90, 90))]
            )
        elif kind == "lamination":
            yield Defect(kind, [Crack(x, z, self._size(3, 14, 2), rng.normal(0, 1))])
        elif kind == "loss":
            width = self._size(2, 14, 2)
            yield Defect(
                kind, [Loss(x, width, min(width * rng.uniform(0.08, 0.5), self._thickness / 2))]
            )
        elif self._part.weld:
            yield Defect(kind, [self._of_weld(kind, self._part.weld)])
        else:
            yield Defect(kind, [self._breaking(x, from_back=True)])

    def _of_weld(self, kind: str, weld: Weld) -> Crack:
        side = self._rng.choice([-1, 1])
        if kind == "root crack":
            return self._breaking(1e3 * (weld.centre + side * weld.root_gap / 2), from_back=True)
        if kind == "toe crack":
            return self._breaking(1e3 * (weld.centre + side * weld.cap_width / 2), from_back=False)
        thickness = self._part.thickness or 0
        x = weld.centre + side * float(weld.half_width((1 - self._fraction) * thickness))
        z = self._surface + 1e3 * self._fraction * thickness
        return Crack(1e3 * x, z, self._size(1.5, 6, 0.4), -side * (90 - math.degrees(weld.bevel)))

    def _breaking(self, x: float, from_back: bool) -> Crack:
        """It starts a little outside the metal, so that no thread of it is left."""
        mouth = complex(x, self._surfaces(x)[from_back])
        inward = np.exp(1j * math.radians(self._rng.normal(0, 10) + (-90 if from_back else 90)))
        height, outside = self._size(0.7, 5, 0.45), 0.3 * self._wavelength
        middle = mouth + inward * (height - outside) / 2
        return self._crack(middle, height + outside, math.degrees(np.angle(inward)) % 180)

    def _crack(self, middle: complex, length: float, angle: float) -> Crack:
        roughness = self._wavelength * self._rng.uniform(0.02, 0.12) * (self._rng.random() < 0.5)
        return Crack(middle.real, middle.imag, length, angle, roughness, self._seed())

    def _surfaces(self, x: float) -> tuple[float, float]:
        top, back = (float(depth(1e-3 * x)) for depth in (self._part.top, self._part.back))
        return self._surface + 1e3 * top, self._surface + 1e3 * back

    def _size(self, low: float, high: float, max_of_thickness: float = np.inf) -> float:
        return min(
            self._wavelength * log_uniform(self._rng, low, high), max_of_thickness * self._thickness
        )

    def _seed(self) -> int:
        return int(self._rng.integers(2**31))
