"""The cross-section of the part under test. All values are in SI units.

x is counted from the array's centre, and depth from the nominal top surface there. A point of the
cross-section is the complex number x + 1j depth.
"""

import cmath
import functools
import math
from typing import Annotated, NamedTuple, Self

import numpy as np
import pydantic
from numpy.typing import ArrayLike
from pydantic import Field, NonNegativeFloat, PositiveFloat

from keras_bclista.physics.record import Record

_STEEPEST_SINE = 0.95  # rays are traced over a pipe as far as 72 degrees from its crown
_MAX_TABLE_ENTRIES = 2**20


class Weld(Record):
    """A single-V butt weld, in m. Its cap and its root bead are circular arcs.

    Args:
        centre: The x of its centre line at the top surface, from the array's centre. In a pipe
            that line runs along the radius.
        bevel: One side's angle from upright, in radians.
        root_gap: Between the plates, at the back wall.
        cap_width: From toe to toe.
        cap_height: Above the top surface; 0 if it is ground flush.
        bead_width: Of the root bead.
        bead_height: Below the back wall; 0 if it is ground flush.
        land: The height of the upright root face, from which the bevel starts.
    """

    centre: float
    bevel: Annotated[float, Field(ge=0, lt=math.pi / 2)] = math.radians(30)
    root_gap: NonNegativeFloat = 2e-3
    cap_width: NonNegativeFloat = 0.0
    cap_height: NonNegativeFloat = 0.0
    bead_width: NonNegativeFloat = 0.0
    bead_height: NonNegativeFloat = 0.0
    land: NonNegativeFloat = 0.0

    omitted_at_default = ("land",)

    @pydantic.model_validator(mode="after")
    def _check_arcs(self) -> Self:
        if self.cap_height > self.cap_width / 2 or self.bead_height > self.bead_width / 2:
            raise ValueError("a cap or a root bead can be at most half as high as it is wide")
        return self

    def half_width(self, height: ArrayLike) -> np.ndarray:
        """From the centre line to a fusion face, at each `height` above the back wall."""
        bevelled = np.maximum(np.asarray(height) - self.land, 0)
        return np.asarray(self.root_gap / 2 + bevelled * math.tan(self.bevel))


class Part(Record):
    """A plate, a block, a pipe, a weld, or any other outline, in m.

    Args:
        thickness: Of the nominal wall. Without it the part has no back wall.
        outer_radius: Makes it a pipe, seen from outside and across its axis.
        sides: The x of a block's left and right side, from the array's centre.
        weld: A weld across the plate, or along the pipe.
        outline: (x, depth) points. If x rises throughout, they are the top surface, which is level
            beyond them. Otherwise they are the corners of the whole part, in either direction.

    >>> pipe = Part(thickness=10e-3, outer_radius=50e-3)
    >>> (1e3 * pipe.top([0, 14e-3])).round(1), (1e3 * pipe.back([0, 24e-3])).round(1)
    (array([0., 2.]), array([10., 18.]))
    """

    thickness: PositiveFloat | None = None
    outer_radius: PositiveFloat | None = None
    sides: tuple[float, float] | None = None
    weld: Weld | None = None
    outline: tuple[tuple[float, float], ...] = Field(default=(), repr=False)

    @pydantic.model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.sides and self.sides[0] >= self.sides[1]:
            raise ValueError("the left side must come first, at the smaller x")
        if self.outer_radius and (self.thickness or 0) >= self.outer_radius:
            raise ValueError("a pipe's wall must be thinner than its outer radius")
        if self.weld and not self.thickness:
            raise ValueError("a weld needs the part's thickness")
        if self.outline and (len(self.outline) < 2 + self.is_polygon or self.outer_radius):
            raise ValueError("an outline needs 2 points of a surface or 3 corners, and no radius")
        if self.is_polygon and (self.sides or self.weld):
            raise ValueError("a closed outline is the whole part; leave out its sides and its weld")
        if self.is_polygon and _crosses_itself(self._points):
            raise ValueError("the outline crosses itself; give its corners in order around it")
        if not self.is_polygon and np.any(self._points.imag >= (self.thickness or np.inf)):
            raise ValueError("the top surface reaches the back wall; check the thickness")
        return self

    @property
    def is_polygon(self) -> bool:
        return bool(np.any(np.diff(self._points.real) <= 0))

    @property
    def span(self) -> tuple[float, float]:
        """The x at which the part starts and ends, or infinity."""
        if self.is_polygon:
            return self._points.real.min(), self._points.real.max()
        (left, right), radius = self.sides or (-np.inf, np.inf), self.outer_radius or np.inf
        return max(left, -radius), min(right, radius)

    def traced_span(self, of_back: bool = False) -> tuple[float, float]:
        """The x between which rays can meet its top, or its back wall. Sides do not stop them."""
        if self.outer_radius:
            reach = _STEEPEST_SINE * (self.outer_radius - of_back * (self.thickness or 0))
            return -reach, reach
        left, right = self.span if self.is_polygon else (-np.inf, np.inf)
        return left + 1e-9, right - 1e-9

    def top(self, x: ArrayLike) -> np.ndarray:
        """The depth of the surface that faces the probe; NaN beside the part."""
        x = np.asarray(x, float)
        if self.is_polygon:
            return np.asarray(self._crossings(x)[..., 0])
        depth = np.interp(x, self._points.real, self._points.imag) if self.outline else 0 * x
        if self.outer_radius:
            depth = self.outer_radius - _half_chord(self.outer_radius, x)
        if weld := self.weld:
            depth = depth - self._crown(x, 0.0, weld.cap_width, weld.cap_height)
        return self._within_span(x, depth)

    def back(self, x: ArrayLike) -> np.ndarray:
        """The depth of the next surface below the top; infinite if there is none."""
        x = np.asarray(x, float)
        if self.is_polygon:
            return np.asarray(self._crossings(x)[..., 1])
        depth = np.full(x.shape, self.thickness or np.inf)
        if outer := self.outer_radius:
            inner = outer - (self.thickness or outer)
            beside_bore = -_half_chord(outer, x)
            depth = outer - np.where(np.abs(x) < inner, _half_chord(inner, x), beside_bore)
        if weld := self.weld:
            depth = depth + self._crown(x, self.thickness or 0, weld.bead_width, weld.bead_height)
        return self._within_span(x, depth)

    def in_weld(self, across: ArrayLike, depth: ArrayLike) -> np.ndarray:
        """The points that lie so far `across` from the weld's centre line, and so far below the
        top. In a pipe these are an arc, and a length along the radius."""
        assert self.weld
        across, depth = np.asarray(across), np.asarray(depth)
        if not self.outer_radius:
            return np.asarray(self.weld.centre + across + 1j * depth)
        radius = self.outer_radius - depth
        angle = self._weld_angle() + across / radius
        return np.asarray(1j * (self.outer_radius - radius * np.exp(1j * angle)))

    def from_centre_line(self, point: complex) -> float:
        """The inverse of `in_weld`'s `across`: positive towards +x."""
        assert self.weld
        if not self.outer_radius:
            return point.real - self.weld.centre
        from_axis = self.outer_radius + 1j * point
        return abs(from_axis) * (cmath.phase(from_axis) - self._weld_angle())

    def _weld_angle(self) -> float:
        """From a pipe's crown to its weld, in radians."""
        assert self.weld
        assert self.outer_radius
        return math.asin(np.clip(self.weld.centre / self.outer_radius, -1, 1))

    def _crown(self, x: np.ndarray, depth: float, width: float, height: float) -> np.ndarray:
        """How far along z a cap or a bead stands out, from the surface at this `depth`."""
        assert self.weld
        if not self.outer_radius:
            return _arc(x - self.weld.centre, width, height)
        radius = self.outer_radius - depth
        angle = np.arcsin(np.clip(x / radius, -_STEEPEST_SINE, _STEEPEST_SINE))
        along_radius = _arc(radius * (angle - self._weld_angle()), width, height)
        return np.asarray(along_radius / np.cos(angle) * (np.abs(x) < _STEEPEST_SINE * radius))

    def seen_from(self, x: float) -> Self:
        """The same part, with the array's centre moved to `x`. A pipe looks the same all round."""
        return self.replace(
            sides=self.sides and tuple(side - x for side in self.sides),
            weld=self.weld and self.weld.replace(centre=self.weld.centre - x),
            outline=[(across - x, depth) for across, depth in self.outline],
        )

    def boundary(self, left: float, right: float, deepest: float, step: float) -> np.ndarray:
        """The corners of a closed polygon that is the part within these limits.

        It runs along the top towards +x. Curves have a corner for each `step` of x.
        """
        if self.is_polygon:
            ring = np.append(self._points, self._points[0])
            return ring if np.sum((ring[:-1].conj() * ring[1:]).imag) > 0 else ring[::-1]
        left, right = max(left, self.span[0]), min(right, self.span[1])
        x = np.linspace(left, right, math.ceil((right - left) / step) + 1)
        top, back = (x + 1j * np.minimum(depth, deepest) for depth in (self.top(x), self.back(x)))
        return np.concatenate([top, back[::-1], top[:1]])

    @property
    def _points(self) -> np.ndarray:
        return np.asarray(np.reshape(self.outline, (-1, 2)) @ [1, 1j])

    def _within_span(self, x: np.ndarray, depth: np.ndarray) -> np.ndarray:
        return np.where((x >= self.span[0]) & (x <= self.span[1]), depth, np.nan)

    def _crossings(self, x: np.ndarray) -> np.ndarray:
        """(..., 2): the first two depths at which the polygon crosses each x, or NaN."""
        start = self._points
        edge = np.roll(start, -1) - start
        end_x = np.roll(start.real, -1)
        blocks = []
        for block in _in_blocks(x.reshape(-1, 1), len(start)):
            crosses = (start.real <= block) != (end_x <= block)
            fraction = (block - start.real) / np.where(crosses, edge.real, 1)
            depths = np.where(crosses, start.imag + fraction * edge.imag, np.nan)
            blocks.append(np.sort(depths)[:, :2].copy())
        return np.concatenate(blocks).reshape(*x.shape, 2)


class Nominal(NamedTuple):
    """A part as rays see it: a drawing's cap and bead are not right to a wavelength."""

    part: Part
    is_top_level: bool
    is_back_level: bool


@functools.lru_cache(maxsize=16)
def nominal(part: Part) -> Nominal:
    plain = part.replace(sides=None, weld=None)
    x = np.array([x for x, _ in part.outline] or [0.0])
    x = np.clip(np.concatenate([x - 1e-8, x + 1e-8]), *plain.traced_span())
    top, back, is_round = plain.top(x), plain.back(x), bool(part.outer_radius)
    return Nominal(plain, not (is_round or top.any()), not is_round and np.allclose(back, back[0]))


def _half_chord(radius: float, x: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.maximum(radius**2 - x**2, 0)))


def _arc(x: np.ndarray, width: float, height: float) -> np.ndarray:
    """How far a circular arc around x = 0 stands above its chord."""
    if not height:
        return 0 * x
    radius = (width**2 / 4 + height**2) / (2 * height)
    return np.asarray(np.maximum(_half_chord(radius, x) - (radius - height), 0))


def _crosses_itself(corners: np.ndarray) -> bool:
    starts, ends = corners, np.roll(corners, -1)

    def straddles(
        start: np.ndarray, end: np.ndarray, one: np.ndarray, other: np.ndarray
    ) -> np.ndarray:
        sides = [((end - start).conj() * (each - start)).imag.round(18) for each in (one, other)]
        return np.asarray(np.sign(sides[0]) * np.sign(sides[1]) < 0)

    for rows in _in_blocks(np.arange(len(corners)), len(corners)):
        own = starts[rows, None], ends[rows, None]
        if np.any(straddles(*own, starts, ends) & straddles(starts, ends, *own)):
            return True
    return False


def _in_blocks(values: np.ndarray, num_edges: int) -> list[np.ndarray]:
    """So that a table of each value against each edge stays small."""
    return np.array_split(values, 1 + len(values) * num_edges // _MAX_TABLE_ENTRIES)
