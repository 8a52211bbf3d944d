"""Which flat echo, if any, is the back wall.

Plies, laminations and ring-down are flat too. A wall differs in being opaque: whatever comes
after it is a weaker copy of it, seen by the same elements.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from keras_bclista.inspection.survey.echoes import Echoes
from keras_bclista.physics import rays
from keras_bclista.physics.record import Record
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import Wall, mirror_echo

_MAX_SLOPE = math.tan(math.radians(12))
_MAX_SLOPE_STEPS = 24
_MIN_ELEMENTS = 6
_MAX_CANDIDATES = 24
_CLEAR_OF_NOISE, _RISE = 8, 2
_STRONGEST_COPY = 1.2
_FLATTER_THAN_A_POINT = 1.15
_MIN_COHERENCE = 0.2
_PARTS = 6  # of the aperture
_PRESENT_ABOVE = 0.25  # of the echo's strongest part
_TAIL_WAVELENGTHS = 3
_MAX_DELAY_WAVELENGTHS = 3
_THINNEST_WAVELENGTHS = 3
_MAX_THICKNESS_ERROR = 0.15


@dataclass(frozen=True)
class FlatEcho:
    plane: Wall
    amplitude: float
    present: np.ndarray  # under each part of the aperture

    def shows_beside(self, other: "FlatEcho") -> bool:
        return bool(np.any(self.present & ~ndimage.binary_dilation(other.present)))


class WallSearch(Record):
    """`wall` is None if there is none, or in doubt; `doubted` is then the echo in question.

    `open_side` is the x below or above which no wall was seen, where that is so at one end of
    the aperture: (-1, x) or (1, x). Whatever lies deeper there is not hidden.
    """

    wall: Wall | None = None
    open_side: tuple[int, float] | None = None
    doubted: Wall | None = None


def find_wall(close: Echoes, shallowest: float, thickness: float | None = None) -> WallSearch:
    """A known `thickness` vouches for the flat echo that fits it."""
    setup, surface = close.setup, close.setup.medium.water_path
    heard = _flat_echoes(close, shallowest)
    flat = _without_copies(heard, setup)
    if not flat:
        return WallSearch()
    index = next(
        index
        for index, echo in enumerate(flat)
        if not any(_disproves(late, echo, setup) for late in flat[index + 1 :])
    )
    vouched = [
        place
        for place, echo in enumerate(flat)
        if thickness and abs(thickness / (echo.plane.depth - surface) - 1) < _MAX_THICKNESS_ERROR
    ]
    index = max(vouched, key=lambda place: flat[place].amplitude, default=index)
    echo = flat[index]
    # So shallow, a stack of plies and a thin plate's multiples look alike.
    thin = echo.plane.depth - surface < _THINNEST_WAVELENGTHS * setup.wavelength
    if not vouched and (
        thin or _is_one_of_many(echo, heard, setup) or not echo.present[[0, -1]].any()
    ):
        return WallSearch(doubted=echo.plane)
    covered = np.any([above.present for above in flat[: index + 1]], axis=0)
    for side, parts in [(-1, covered), (1, covered[::-1])]:
        if (missing := int(parts.argmax())) > 1:
            span = setup.live_span
            edge = span.mean() + side * np.ptp(span) * (0.5 - (missing - 1) / _PARTS)
            return WallSearch(wall=echo.plane, open_side=(side, edge))
    return WallSearch(wall=echo.plane)


def _is_one_of_many(echo: FlatEcho, heard: list[FlatEcho], setup: Setup) -> bool:
    """Whether echoes as strong and as wide follow between its multiples, as in a stack of plies."""
    surface = setup.medium.water_path
    orders = [
        (other.plane.depth - surface) / (echo.plane.depth - surface)
        for other in heard
        if other.present.all() and other.amplitude > echo.amplitude / 2
    ]
    return sum(order > 1 and abs(order - round(order)) > 0.15 for order in orders) >= 2


def _without_copies(echoes: list[FlatEcho], setup: Setup) -> list[FlatEcho]:
    """Leave out each echo that is a stronger one after one more trip to some flat reflector."""
    surface, originals = setup.medium.water_path, list[FlatEcho]()

    def repeats(late: FlatEcho, earlier: FlatEcho, mirror: FlatEcho) -> bool:
        # An uncorrected pulse delay counts once in each echo, not once in each trip.
        early = earlier.plane.depth + mirror.plane.depth - surface - late.plane.depth
        allowance = min(
            _MAX_DELAY_WAVELENGTHS * setup.wavelength, (mirror.plane.depth - surface) / 8
        )
        return (
            -setup.wavelength / 2 < early < max(allowance, setup.wavelength / 2)
            and late.amplitude < _STRONGEST_COPY * earlier.amplitude
            and not late.shows_beside(earlier)
        )

    for index, echo in enumerate(echoes):
        if not any(repeats(echo, one, other) for one in echoes[:index] for other in originals):
            originals.append(echo)
    return originals


def _disproves(late: FlatEcho, wall: FlatEcho, setup: Setup) -> bool:
    """Whether `late` could not be heard if `wall` were one."""
    depth, later = (echo.plane.depth - setup.medium.water_path for echo in (wall, late))
    reflectivity = late.amplitude / wall.amplitude * math.sqrt(later / depth)
    if late.shows_beside(wall):
        return reflectivity > 0.15
    return reflectivity > (1 if later - depth < _TAIL_WAVELENGTHS * setup.wavelength else 0.4)


def _flat_echoes(close: Echoes, shallowest: float) -> list[FlatEcho]:
    """From the shallowest down."""
    setup, step = close.setup, close.setup.wavelength / 4
    depths = np.arange(shallowest, rays.deepest_recorded(setup), step)
    if len(depths) < 3 or setup.probe.num_elements < _MIN_ELEMENTS:
        return []
    x, count = setup.probe.element_x, math.ceil(_MAX_SLOPE * setup.probe.aperture / step)
    slopes = np.linspace(-_MAX_SLOPE, _MAX_SLOPE, 2 * min(count, _MAX_SLOPE_STEPS) + 1)
    level = mirror_echo(setup, close.first, close.second, depths)[0].astype(np.float32)
    sender = close.second if setup.firings else close.first  # a plane wave returns where it left
    tilt = ((x[sender] + x[close.second]) / setup.medium.velocity).astype(np.float32)
    amplitude = np.abs([close.at(level + slope * tilt).mean(axis=1) for slope in slopes.tolist()])
    profile = amplitude.max(axis=0)
    floor = max(_CLEAR_OF_NOISE * float(np.median(amplitude)), 0.03 * profile.max())
    peaks = signal.find_peaks(profile, height=floor)[0]
    rms = np.sqrt(np.mean(np.abs(close.at(level)) ** 2, axis=1))
    found = []
    for peak in np.sort(peaks[np.argsort(-profile[peaks])][:_MAX_CANDIDATES]):
        # Ring-down only dies away; an echo rises out of something quieter.
        if profile[peak] > _RISE * rms[max(peak - 32, 0) : peak].min():
            slope = slopes[amplitude[:, peak].argmax()]
            rough = Wall(depth=float(depths[peak]) * math.hypot(1, slope), slope=slope)
            found.append(_examined(close, rough, slopes[1] - slopes[0]))
    return [echo for echo in found if echo]


def _examined(close: Echoes, rough: Wall, slope_step: float) -> FlatEcho | None:
    """The plane near `rough`, unless the echo there comes from something smaller."""
    setup = close.setup

    def along(depth: float | np.ndarray, slope: float) -> np.ndarray:
        return close.at(mirror_echo(setup, close.first, close.second, depth, slope)[0])

    slopes = rough.slope + slope_step * np.linspace(-1, 1, 17)
    slope = max(slopes, key=lambda trial: abs(along(rough.depth, trial).mean()))
    offsets = np.arange(-1, 1, 1 / 64)
    depths = rough.depth + setup.wavelength * offsets
    echoes = along(depths, slope)
    envelope = np.abs(echoes.mean(axis=1))
    top = int(np.argmax(envelope * (np.abs(offsets) < 0.3)))
    if envelope[top] < envelope[top - 1 : top + 2].max():
        return None  # the flank of another echo
    if envelope[top] ** 2 < _MIN_COHERENCE * np.mean(np.abs(echoes[top]) ** 2):
        return None
    if envelope[top] < _FLATTER_THAN_A_POINT * _best_point(close, depths[top]):
        return None
    # Clipping flattens the peak, so its middle is a better guide than its highest point.
    plateaus, _ = ndimage.label((envelope > 0.85 * envelope[top]) & (envelope <= envelope[top]))
    plane = Wall(depth=depths[plateaus == plateaus[top]].mean(), slope=slope)
    parts = np.abs([part.mean() for part in np.array_split(echoes[top], _PARTS)])
    return FlatEcho(plane, float(envelope[top]), parts > _PRESENT_ABOVE * parts.max())


def _best_point(close: Echoes, depth: float) -> float:
    """The strongest focus on any point whose echoes arrive with those of a plane at `depth`."""
    setup, surface = close.setup, close.setup.medium.water_path
    below, aperture = depth - surface, setup.probe.aperture
    psf_width = setup.wavelength * max(below / aperture, 1)
    across = np.arange(-1, 1, psf_width / 4 / (aperture + below / 4)) * (aperture + below / 4)
    sag = (across**2 + np.var(setup.probe.element_x)) * below / depth
    squares = below**2 - sag * np.linspace(0, 1, 5)[:, None]
    depths = surface + np.sqrt(np.maximum(squares, (setup.wavelength / 4) ** 2))
    return float(np.abs(close.at(close.from_points(across, depths)[0]).mean(axis=-1)).max())
