"""Which specular echo, if any, is the back wall.

Plies, laminations and ring-down are flat too. A wall differs in being opaque: whatever comes
after it is a weaker copy of something before it, seen by the same elements.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage
from scipy.spatial import distance

from keras_bclista.imaging.echoes import Echoes
from keras_bclista.inspection.survey.specular import NUM_SUBAPERTURES, SpecularEcho, specular_echoes
from keras_bclista.physics import rays
from keras_bclista.physics.record import Record
from keras_bclista.physics.wall import Wall

MAX_THICKNESS_ERROR = 0.15  # of a stated thickness or speed; more is another echo, or another metal
_MAX_TILT = math.radians(12)  # the echo of a steeper wall passes the array by
MIN_COHERENCE = 0.15  # of the echoes' energy; a wall that is mostly shadowed still has so much
PULSE_WAVELENGTHS = 3  # in depth: the most that a pulse's tail, or its delay, takes
# Of a wall's strength: what no later echo reaches from beside it, and from behind it.
_MAX_BESIDE_WALL, _MAX_BEHIND_WALL = 0.2, 0.7
_MIN_PLANE_OVER_POINT = 0.8  # in focused amplitude; shadows cost a wall some of its focus
_MAX_MULTIPLE_GAIN = 3.0  # over its source, which may be muted, clipped or defocused


class WallSearch(Record):
    """`wall` is None if there is none, or in doubt; `doubted` is then the echo in question.

    `open_side` is the x below or above which no wall was seen, where that is so at one end of
    the aperture: (-1, x) or (1, x). Whatever lies deeper there is not hidden.
    """

    wall: Wall | None = None
    open_side: tuple[int, float] | None = None
    doubted: Wall | None = None


class _Evidence(NamedTuple):
    echo: SpecularEcho
    depth: float  # below the top surface, in wavelengths
    is_surface: bool  # it focuses about as well as a surface as it does as a point
    is_point: bool  # it focuses as a point, and far less as a surface
    is_flatter: bool  # it focuses better as a surface
    is_under: bool  # the array; from beside it come the echoes of corners and their like
    strength: float  # as whichever focuses better, and without the beam's spread
    by_subaperture: np.ndarray  # its strength as a surface, under each part of the aperture

    @classmethod
    def of(cls, close: Echoes, echo: SpecularEcho) -> Self:
        setup, (as_point, x) = close.setup, _best_point(close, echo.wall)
        x = x if as_point > echo.amplitude else echo.wall.slope * echo.wall.depth
        floor = math.sqrt(MIN_COHERENCE * np.mean(np.abs(echo.values) ** 2))
        depth = (echo.wall.depth - float(setup.top_z(0))) / setup.wavelength
        spread = math.sqrt(max(depth, 0))
        return cls(
            echo,
            depth,
            is_surface=echo.amplitude > max(floor, _MIN_PLANE_OVER_POINT * as_point),
            is_point=_MAX_BEHIND_WALL * as_point
            > max(floor, echo.amplitude / _MIN_PLANE_OVER_POINT),
            is_flatter=echo.amplitude > as_point,
            is_under=abs(x) < setup.probe.aperture / 2,
            strength=spread * max(echo.amplitude, as_point),
            by_subaperture=spread * echo.by_subaperture,
        )

    @property
    def present(self) -> np.ndarray:
        return np.asarray(self.by_subaperture > _MAX_BESIDE_WALL * self.by_subaperture.max())

    def shows_beside(self, other: "_Evidence") -> bool:
        """Whether some part of the array hears it well, and better than the `other`."""
        heard = np.maximum(ndimage.uniform_filter1d(other.by_subaperture, 3), other.by_subaperture)
        floor = np.maximum(heard / _MAX_BEHIND_WALL, _MAX_BESIDE_WALL * heard.max())
        return bool(np.any(self.by_subaperture > floor))


def candidates(close: Echoes, shallowest: float) -> list[SpecularEcho]:
    """Planes and, under a surface that bulges, bores; of two at one depth, the stronger."""
    setup, x = close.setup, close.setup.probe.element_x
    bulge = 2 * np.polyfit(x, setup.top_z(x), 2)[0] if setup.is_curved else 0
    shapes = [Wall(depth=shallowest)]
    if bulge > 0 and 1 / bulge > 2 * (below := shallowest - float(setup.top_z(0))):
        shapes.append(Wall(depth=shallowest, curvature=1 / (1 / bulge - below)))
    deepest = rays.deepest_recorded(setup)
    found = [echo for each in shapes for echo in specular_echoes(close, each, deepest, _MAX_TILT)]

    def is_outdone(echo: SpecularEcho, other: SpecularEcho) -> bool:
        # The wrong shape fits one part of the array, a little off the true depth.
        reach = setup.wavelength * (0.5 + (other.wall.curvature != echo.wall.curvature))
        return abs(other.wall.depth - echo.wall.depth) < reach and other.amplitude > echo.amplitude

    kept = [echo for echo in found if not any(is_outdone(echo, other) for other in found)]
    return sorted(kept, key=lambda echo: echo.wall.depth)


def _best_point(close: Echoes, wall: Wall) -> tuple[float, float]:
    """The amplitude and the x of the best point whose echoes arrive with the `wall`'s."""
    setup, surface = close.setup, float(close.setup.top_z(0))
    below, aperture = (wall.depth - surface) / math.hypot(1, wall.slope), setup.probe.aperture
    psf_width = setup.wavelength * max(below / aperture, 1)
    across = np.arange(-1, 1, psf_width / 4 / (aperture + below / 4)) * (aperture + below / 4)
    sag = (across**2 + np.var(setup.probe.element_x)) * below / (surface + below)
    squares = below**2 - sag * np.linspace(0, 1, 5)[:, None]
    depths = surface + np.sqrt(np.maximum(squares, (setup.wavelength / 4) ** 2))
    focused = np.abs(close.at(close.from_points(across, depths)[0]).mean(axis=-1)).max(axis=0)
    return float(focused.max()), float(across[focused.argmax()])


def find_wall(
    close: Echoes, echoes: list[SpecularEcho], thickness: float | None = None
) -> WallSearch:
    """A known `thickness` vouches for the echo that fits it."""
    heard = [_Evidence.of(close, echo) for echo in echoes]
    originals = [each for each in heard if not _sources(each, heard)]
    surfaces = [each for each in originals if each.is_surface]
    stated = (thickness or np.inf) / close.setup.wavelength
    vouched = [each for each in surfaces if abs(stated / each.depth - 1) < MAX_THICKNESS_ERROR]
    opaque = (each for each in surfaces if not any(_disproves(late, each) for late in originals))
    if not (
        best := max(vouched, key=lambda each: each.strength) if vouched else next(opaque, None)
    ):
        return WallSearch()
    # Where a flaw above it echoes, its absence says nothing.
    above = [
        each
        for each in heard
        if PULSE_WAVELENGTHS < each.depth < best.depth
        and each.strength > _MAX_BESIDE_WALL * best.strength
    ]
    covered = np.any([each.present for each in [best, *above]], axis=0)
    is_narrow = not covered[[0, -1]].any() and covered.sum() <= NUM_SUBAPERTURES / 2
    if not vouched and (is_narrow or _lacks_proof(best, heard)):
        return WallSearch(doubted=best.echo.wall)
    for side, parts in [(-1, covered), (1, covered[::-1])]:
        if (missing := int(parts.argmax())) > 1:
            span = close.setup.live_span
            edge = span.mean() + side * np.ptp(span) * (0.5 - (missing - 1) / NUM_SUBAPERTURES)
            return WallSearch(wall=best.echo.wall, open_side=(side, edge))
    return WallSearch(wall=best.echo.wall)


def _sources(late: _Evidence, heard: list[_Evidence]) -> list[_Evidence]:
    """The echoes of which it is a copy, after one more trip to some surface."""
    earlier = [each for each in heard if each.depth < late.depth - 1]
    return [
        one
        for one in earlier
        for mirror in earlier
        if (mirror.is_surface or mirror.is_flatter)
        and mirror.echo.rise > 1
        # An uncorrected pulse delay counts once in each echo, not once in each trip.
        and abs(one.depth + mirror.depth - late.depth)
        < np.clip(mirror.depth / 8, 0.75, PULSE_WAVELENGTHS)
        and late.strength < _MAX_MULTIPLE_GAIN * min(one.strength, mirror.strength)
        and 1 - distance.cosine(late.by_subaperture, one.by_subaperture) > _MAX_BEHIND_WALL
    ]


def _disproves(late: _Evidence, wall: _Evidence) -> bool:
    """Whether `late` could not be heard if `wall` were one."""
    if late.depth <= wall.depth or not (late.is_under or late.strength > wall.strength):
        return False
    if late.is_surface and late.shows_beside(wall):
        return late.strength > _MAX_BESIDE_WALL * wall.strength
    is_apart = late.is_surface and late.depth - wall.depth > PULSE_WAVELENGTHS
    return late.strength > wall.strength * (_MAX_BEHIND_WALL if is_apart else 1)


def _lacks_proof(wall: _Evidence, heard: list[_Evidence]) -> bool:
    """A wall's own multiple proves it. Plies and ring-down come as like echoes at other depths."""
    orders = [
        other.depth / wall.depth
        for other in heard
        if other.is_surface
        and other.depth > PULSE_WAVELENGTHS
        and other.strength > _MAX_BEHIND_WALL * wall.strength
        and other.present.all()
    ]
    rivals = sum(abs(order - max(round(order), 1)) > MAX_THICKNESS_ERROR for order in orders)
    if wall.depth < PULSE_WAVELENGTHS or rivals > 1:
        return True
    if any(each is wall for late in heard for each in _sources(late, heard)):
        return False
    rings = wall.echo.rise < 2 and (rivals or wall.depth < 2 * PULSE_WAVELENGTHS)
    return bool(rings or not wall.is_flatter or _hides_a_point(wall, heard))


def _hides_a_point(wall: _Evidence, heard: list[_Evidence]) -> bool:
    """Whatever comes to a focus behind a wall must mirror a flaw before it."""
    flaws = [each.strength for each in heard if each.depth < wall.depth and not each.is_surface]
    floor = max(_MAX_MULTIPLE_GAIN * max(flaws, default=0), _MAX_BESIDE_WALL**2 * wall.strength)
    return any(
        each.is_point
        and each.is_under
        and each.depth > wall.depth + PULSE_WAVELENGTHS
        and each.strength > floor
        for each in heard
    )
