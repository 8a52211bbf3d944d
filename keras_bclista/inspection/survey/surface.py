"""The part's top surface under water or a wedge, from its echo.

A point is the complex number x + 1j z. In the array's own frame, x runs along the array.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage, optimize

from keras_bclista.imaging.echoes import Echoes, close_pairs, some_pairs
from keras_bclista.inspection.survey.specular import specular_echoes
from keras_bclista.physics import rays
from keras_bclista.physics.outline import Part
from keras_bclista.physics.parts import Medium
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import DIRECT_VIEW
from keras_bclista.physics.wall import Wall

MAX_TILT = math.radians(32)  # no wave from water enters a metal beyond it
STRONG_FRACTION = 0.4  # of the strongest echo: the surface's is the first that is so strong
_SMOOTHING = 0.1  # the weight of a change in curvature, against one pair's misfit
_SAME_SHAPE_WAVELENGTHS = 0.05  # rms, in the couplant; such an error costs a tenth of the focus


class Surface(NamedTuple):
    """In the array's frame. `points` are those that its echo came from; `outline` goes further."""

    plane: Wall
    points: np.ndarray
    outline: np.ndarray
    is_flat: bool


class Placement(NamedTuple):
    height: float  # of the array's centre
    tilt: float
    shape: Part | None  # None for a plane


def in_couplant(setup: Setup) -> Setup:
    """A level array, in contact with nothing but the couplant."""
    return setup.replace(
        probe=setup.probe.replace(tilt=0),
        medium=Medium(velocity=setup.medium.couplant_velocity),
        views=(DIRECT_VIEW,),
        grid=setup.grid.replace(x_step=setup.probe.pitch, z_start=setup.probe.pitch),
        part=None,
    )


def find_surface(
    fmc: np.ndarray, setup: Setup, max_tilt: float = MAX_TILT, max_height: float = np.inf
) -> Surface | None:
    """`setup` is `in_couplant`."""
    close = Echoes.of(fmc, setup, close_pairs(setup)).of_one_firing()
    nearest = setup.medium.velocity / 2 * (setup.sampling.start_time - setup.pulse.delay)
    shallowest = Wall(depth=max(nearest, 2 * setup.wavelength))
    deepest = min(rays.deepest_recorded(setup), max_height)
    # Among so many tilts, noise adds up now and then; but a surface shows in each A-scan alone.
    background = np.median(np.abs(close.traces))
    echoes = [
        echo
        for echo in specular_echoes(close, shallowest, deepest, max_tilt)
        if echo.amplitude > background and np.all(echo.wall.depth_at(setup.live_span) > 0)
    ]
    if not echoes:
        return None
    strongest = max(echo.amplitude for echo in echoes)
    plane = next(echo.wall for echo in echoes if echo.amplitude > STRONG_FRACTION * strongest)
    points, outline = _traced(_facing_pairs(fmc, setup, plane), plane)
    misfit = math.sqrt(abs(np.linalg.eigvalsh(np.cov(points.real, points.imag))[0]))
    return Surface(
        plane, points, outline, bool(misfit < _SAME_SHAPE_WAVELENGTHS * setup.wavelength)
    )


def placement(
    surface: Surface, wavelength: float, tilt: float | None = None, radius: float | None = None
) -> Placement:
    """The simplest part that fits: a plane, a pipe or an outline. What is given is kept."""
    points = surface.points
    if surface.is_flat and not radius:
        tilt = math.atan(surface.plane.slope)
        # A tilt too small to move an element's phase is worth less than the convolution.
        matters = abs(tilt) * np.ptp(points.real) / 2 > wavelength / 16
        return Placement(surface.plane.depth * math.cos(tilt), tilt * matters, None)

    def pipe(values: np.ndarray) -> tuple[float, float, float]:
        """Its height, tilt and curvature. Its axis lies straight below the array's centre."""
        return (
            values[0] * wavelength,
            values[1] if tilt is None else tilt,
            1 / radius if radius else values[2] / surface.plane.depth,
        )

    def misfits(values: np.ndarray) -> np.ndarray:
        height, angle, curvature = pipe(values)
        turned = points * np.exp(-1j * angle)
        return (
            turned.imag - Wall(depth=height, curvature=curvature).depth_at(turned.real)
        ) / wavelength

    fit = optimize.least_squares(misfits, [surface.plane.depth / wavelength, 0, 0])
    height, angle, curvature = map(float, pipe(fit.x))
    if radius or (
        curvature > 0 and abs(angle) < MAX_TILT and fit.fun.std() < _SAME_SHAPE_WAVELENGTHS
    ):
        return Placement(height, angle, Part(outer_radius=1 / curvature))

    if tilt is None:  # level with the surface if it mostly slopes, and else with the array
        slope = np.polyfit(points.real, points.imag, 1)[0]
        tilt = math.atan(slope) * (np.corrcoef(points.real, points.imag)[0, 1] ** 2 > 0.9)
    outline = surface.outline * np.exp(-1j * tilt)
    outline = outline[outline.real > np.maximum.accumulate(np.r_[-np.inf, outline.real[:-1]])]
    height = float(np.interp(0, outline.real, outline.imag))
    corners = np.transpose([outline.real, outline.imag - height]).round(8)
    return Placement(height, tilt, Part(outline=corners.tolist()))


def _first_arrivals(echoes: Echoes, expected: np.ndarray) -> np.ndarray:
    """(pair,): the middle of each A-scan's first strong echo, near the `expected` times."""
    setup = echoes.setup
    reach = setup.probe.aperture / 2 / setup.medium.velocity  # a relief of a quarter aperture
    lags = np.arange(-reach, reach, 1 / (8 * setup.pulse.frequency))
    # Over a period or two, since clipping ripples an envelope and noise passes for an echo.
    envelopes = ndimage.gaussian_filter1d(np.abs(echoes.at(expected + lags[:, None])), 4, axis=0)
    envelopes = (envelopes - np.median(np.abs(echoes.traces), 1)) * (lags[:, None] > -expected / 2)
    is_strong = envelopes > (1 - STRONG_FRACTION) * envelopes.max(axis=0)
    has_begun = np.cumsum(is_strong, axis=0) > 0
    is_first = is_strong & (np.cumsum(has_begun & ~is_strong, axis=0) == 0)
    return np.asarray(expected + lags @ is_first / np.maximum(is_first.sum(axis=0), 1))


def _facing_pairs(fmc: np.ndarray, setup: Setup, plane: Wall) -> Echoes:
    """Those that hear the surface steeply, where an element's directivity is still even."""
    pairs = close_pairs(setup) if setup.firings else setup.distinct_pairs
    if not setup.firings:
        spacing = np.diff(pairs, axis=0)[0] * setup.probe.pitch
        pairs = pairs[:, spacing <= spacing.min() + plane.depth / 2]
        pairs = pairs[:, :: 1 + pairs.shape[1] // len(some_pairs(setup))]
    peaks = np.abs(fmc[:, pairs[1], pairs[0]]).max(axis=0)  # dead elements are not yet known
    return Echoes.of(fmc, setup, pairs[:, peaks > STRONG_FRACTION * np.median(peaks)])


def _traced(echoes: Echoes, plane: Wall) -> tuple[np.ndarray, np.ndarray]:
    """A spline over the plane, by Gauss-Newton: on the echoes' envelopes, then on their phases."""
    setup = echoes.setup
    wavelength = echoes.setup.wavelength
    turn = np.exp(1j * math.atan(plane.slope))
    elements = setup.probe.along / turn
    height = plane.depth * turn.real
    zone = math.sqrt(wavelength * height)  # an echo tells of no finer detail
    left, right = elements.real[[0, -1]] + np.array([-1, 1]) * (height / 2 + zone)
    x = np.linspace(left, right, math.ceil(16 * (right - left) / zone))
    knots = left + zone * np.arange(-3, (right - left) / zone + 4)
    basis = interpolate.BSpline.design_matrix(x, knots, 3).toarray()
    identity = np.eye(basis.shape[1])
    penalty = _SMOOTHING * np.vstack(
        [np.diff(identity, 3, axis=0), np.diff(identity, 2, axis=0) / 8]
    )
    laws = [np.where(firing.weights, firing.delays, np.inf)[:, None] for firing in setup.firings]
    expected = echoes.from_wall(plane)
    picked = _first_arrivals(echoes, expected)
    depths = np.full(len(identity), height)
    for tolerance in np.geomspace(8, 0.05, 20):  # in wavelengths, for a pair to count
        flights = np.abs(x + 1j * (basis @ depths) - elements[:, None]) / setup.medium.velocity
        sent = np.array([np.min(flights + law, axis=0) for law in laws]) if laws else flights
        trips = sent[echoes.first] + flights[echoes.second]
        arrivals = trips.min(axis=1) + rays.time_offset(setup)
        nodes = trips.argmin(axis=1)
        periods = (picked - arrivals) * setup.pulse.frequency
        if tolerance < 0.2:
            values = echoes.at(arrivals)
            periods = np.angle(values.sum() * values.conj()) / (2 * np.pi)
        weights = 1 / np.hypot(1, periods / 2 / tolerance)
        rows = np.vstack([weights[:, None] * basis[nodes], penalty])
        wanted = np.concatenate([weights * periods * wavelength / 2, -penalty @ depths])
        step = np.linalg.lstsq(rows, wanted)[0]
        depths = depths + step / max(np.abs(basis[nodes] @ step).max() / wavelength, 1)
    outline = (x + 1j * (basis @ depths)) * turn
    on_it, on_plane = (abs(echoes.at(each).sum()) for each in (arrivals, expected))
    if on_it < max(on_plane, STRONG_FRACTION * np.abs(echoes.at(picked)).sum()):
        outline = (x + 1j * height) * turn
    return outline[nodes], outline[::2]
