"""A crack that breaks a surface makes a corner with it, which is a weld's loudest echo."""

from collections.abc import Mapping

import numpy as np

from keras_bclista.inspection.findings.focusing import Patch
from keras_bclista.inspection.findings.frame import Echo, Feature, Frame
from keras_bclista.inspection.findings.tips import LEAST_SIGNIFICANCE_OF_A_TIP, summit
from keras_bclista.inspection.inspector.table import HeldBack
from keras_bclista.physics.views import paths

_UNBROKEN = 0.5  # of the seed's echo, all the way to the surface
_LEAST_TIP_WAVELENGTHS = 1.0  # from the surface; nearer, the corner's own image hides it
_AGREEMENT = 0.3  # between the heights from the tip and from the face


def crack_from_surface(frames: Mapping[str, Frame], seed: Echo) -> Feature | None:
    """Its height is its tip's, where that is heard; or else that of its face in a half skip."""
    frame = frames[seed.view]
    medium, wavelength = frame.setup.medium, frame.setup.wavelength
    if not medium.thickness:
        return None
    for z_at, side in [(frame.setup.back_z, -1j), (frame.setup.top_z, 1j)]:
        x = seed.position.real + wavelength * np.array([-1, 0, 1])
        before, level, after = z_at(x)
        along = np.exp(1j * np.arctan2(after - before, 2 * wavelength))
        inward, away = side * along, ((seed.position - complex(x[1], level)) / along).imag
        way = np.linspace(seed.position, seed.position - 1j * along * away, 16)
        sizes = np.abs([frame.image[frame.pixel(point)] for point in way])
        is_near = abs(away) < wavelength
        if not (is_near or (_is_half_skip(seed.view) and sizes.min() > _UNBROKEN * seed.amplitude)):
            continue
        foot = _foot(frame, way[-1], along)
        face = _face_height(frames, foot, inward)
        tips = [
            echo
            for each in frames.values()
            for echo in each.echoes + each.held_back
            if echo.amplitude < seed.amplitude  # a tip only diffracts
            and _could_be_tip(echo, (echo.position - foot) / inward, face, wavelength)
        ]
        tip = max(tips, key=lambda echo: echo.amplitude, default=None)
        if tip:
            end = summit(frames[tip.view], tip)[0]
            return Feature("planar", foot, end, seed.amplitude, [seed, tip])
        if face:
            return Feature("planar", foot, foot + face * inward, seed.amplitude, [seed])
    return None


def _is_half_skip(view: str) -> bool:
    out, back = paths(view)
    return len(out) != len(back)


def _foot(frame: Frame, near: complex, along: complex) -> complex:
    trials = near + along * np.linspace(-1.5, 1.5, 61) * frame.setup.wavelength
    sizes = np.abs([frame.image[frame.pixel(trial)] for trial in trials]).astype(float)
    return complex(np.average(trials, weights=np.maximum(sizes - 0.7 * sizes.max(), 0) + 1e-300))


def _face_height(frames: Mapping[str, Frame], foot: complex, inward: complex) -> float | None:
    """The upright line from the `foot` that explains most of a half skip's image."""
    halves = [frame for view, frame in frames.items() if _is_half_skip(view)]
    frame = max(halves, key=lambda each: abs(each.image[each.pixel(foot)]), default=None)
    loudest = max(abs(each.image[each.pixel(foot)]) for each in frames.values())
    if not frame or abs(frame.image[frame.pixel(foot)]) < _UNBROKEN * loudest:
        return None
    thickness, wavelength = frame.setup.medium.thickness or 0, frame.setup.wavelength
    way = foot + inward * np.arange(0, thickness, wavelength / 4)
    sizes = np.abs([frame.image[frame.pixel(point)] for point in way])
    bright = way[: max(int(np.cumprod(sizes > 0.3 * sizes[0]).sum()), 3)]
    patch = Patch(frame.image, frame.setup, bright)
    trials = np.linspace(bright[1], bright[-1], min(len(bright), 24))
    end = max(trials, key=lambda trial: patch.explained_by_line(np.array([foot, trial])))
    return float(abs(end - foot))


def _could_be_tip(echo: Echo, offset: complex, face: float | None, wavelength: float) -> bool:
    """`offset` is from the foot, with its real part into the metal."""
    is_heard = echo.held_back in (HeldBack.NO, HeldBack.IN_CLUTTER, HeldBack.BELOW_RANGE)
    return (
        is_heard
        and echo.significance > LEAST_SIGNIFICANCE_OF_A_TIP
        and not _is_half_skip(echo.view)
        and abs(offset.imag) < wavelength / 2
        and offset.real > _LEAST_TIP_WAVELENGTHS * wavelength
        and (not face or abs(offset.real - face) < wavelength + _AGREEMENT * face)
    )
