"""Finds each frame's strongest reflectors, and the physics that best explains their echoes."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from keras_bclista.calibration.point_fit import Echoes, Frame, Gates, PointFit, fitted_traces
from keras_bclista.errors import InputError
from keras_bclista.imaging import direct
from keras_bclista.imaging.echoes import PULSE_WAVELENGTHS
from keras_bclista.imaging.peaks import envelope_peaks
from keras_bclista.imaging.tfm import TFM
from keras_bclista.inspection.settings import Settings
from keras_bclista.inspection.survey import faults
from keras_bclista.inspection.survey.survey import Survey, survey
from keras_bclista.io.capture import Capture
from keras_bclista.physics import parameters
from keras_bclista.physics.setup import Setup, require_setup
from keras_bclista.physics.shapes import FMC_AXES, require_batch
from keras_bclista.physics.simulation import unfolded
from keras_bclista.physics.wall import Wall

DEFAULT_PHYSICS = ("pulse", "velocity", "directivity", "scattering")  # they keep the convolution
_HELD_OUT = 0.25  # of the pairs
_MAX_FRAMES = 8  # more cost time, and tell little more
_NUM_ROUNDS = 3  # of finding reflectors in what the fit leaves
_POINTS_PER_ROUND = 4
_ROUND_RANGE_DB = 8  # a reflector's side lobes lie lower, even with wrong physics
_MIN_AMPLITUDE = 0.15  # of a frame's strongest reflector; below lie creeping waves
_MIN_GAP_WAVELENGTHS = 1.0  # a nearer point would stand in for wrong physics


class Explained(NamedTuple):
    """The share of the echoes' energy that points explain, in pairs that the fit has not seen."""

    before: float
    after: float

    def __str__(self) -> str:
        return f"Held-out echo energy explained: {self.before:.3f} before, {self.after:.3f} after"


def calibrate(
    frames: Capture | np.ndarray,
    setup: Setup | None = None,
    learn: Collection[str] = DEFAULT_PHYSICS,
    report: Callable[[Explained], Any] | None = print,
) -> Setup:
    """Fit the physics to the echoes of small reflectors, whose places need not be known.

    A quarter of the pairs is held out of the fit, to score it on.

    Args:
        frames: A `Capture`, or (frame, time, receiver, transmitter or firing) A-scans without
            direct waves or a wall. Up to 8 frames are used.
        setup: As it is believed to be. Reflectors are sought on its grid, and above a capture's
            back wall. For a capture it is by default `capture.setup()`.
        learn: Any of "pulse", "velocity", "gains", "delays", "directivity" and "scattering".
        report: Is given the shares that are explained, as `before` and `after`.

    Returns:
        The setup with that physics, for any model, and for `reconstruct` as its `calibration`.
    """
    if isinstance(frames, Capture):
        return calibrate_capture(frames, survey(frames, Settings()), learn, report, setup)
    require_setup(setup, "calibrate")
    assert setup
    frames = np.asarray(frames)
    frames = frames[None] if frames.shape == setup.fmc_shape else frames
    require_batch(frames, "frames", FMC_AXES, setup.fmc_shape)
    return _calibrated(list(frames[_some(len(frames))]), setup, None, learn, report)


def calibrate_capture(
    capture: Capture,
    found: Survey,
    learn: Collection[str],
    report: Callable[[Explained], Any] | None,
    setup: Setup | None = None,
) -> Setup:
    setup = found.setup if setup is None else setup
    require_setup(setup, "calibrate")
    if setup.fmc_shape != found.setup.fmc_shape:
        raise InputError(
            f"the setup is for frames of {setup.fmc_shape}, not of {found.setup.fmc_shape}"
        )
    raw = (faults.without_offsets(capture.fmc(index)) for index in _some(capture.num_frames))
    frames = [direct.muted(each, found.setup, found.muting) for each in raw]
    wall = found.search.wall
    if wall:  # as deep as this setup's velocity makes it
        top, faster = float(setup.top_z(0)), setup.medium.velocity / found.setup.medium.velocity
        wall = wall.replace(depth=top + faster * (wall.depth - top))
    return _calibrated(frames, setup, wall, learn, report)


def _some(num_frames: int) -> list[int]:
    return list(np.unique(np.linspace(0, num_frames - 1, _MAX_FRAMES).round().astype(int)).tolist())


def _calibrated(
    captures: list[np.ndarray],
    stated: Setup,
    wall: Wall | None,
    learn: Collection[str],
    report: Callable[[Explained], Any] | None,
) -> Setup:
    if not np.isfinite(captures).all():
        raise InputError("the frames hold NaN or infinite samples; leave those frames out")
    firings, receivers = stated.distinct_pairs
    is_used = np.random.default_rng(0).random(len(firings)) >= _HELD_OUT
    fit = PointFit(stated, parameters.zeros(stated, parameters.chosen(learn)), is_used)
    frames = []
    for fmc in captures:
        traces = fmc[:, receivers, firings].T.astype(float)
        traces = traces if stated.firings else (traces + fmc[:, firings, receivers].T) / 2
        frames.append(
            Frame(traces / (np.abs(traces).max() or 1), np.zeros(0, complex), np.zeros(0, int))
        )
    strongest = [0.0] * len(frames)
    for _ in range(_NUM_ROUNDS):
        setup, count = fit.setup(), sum(len(frame.places) for frame in frames)
        tfm = TFM(setup)
        grown = [
            _with_more_points(*pair, tfm, wall, is_used)
            for pair in zip(frames, strongest, strict=True)
        ]
        grown = [pair for pair in grown if len(pair[0].places)]
        if not grown:
            raise InputError(
                "no small reflector stands out in the region; calibrate on side-drilled holes, and "
                "give a region that holds them"
            )
        if sum(len(frame.places) for frame, _ in grown) == count:
            break
        frames, strongest = (
            fit.refined([frame for frame, _ in grown]),
            [level for _, level in grown],
        )
    if report:
        report(_explained(stated, fit, frames, is_used))
    return fit.setup()


def _with_more_points(
    frame: Frame, strongest: float, tfm: TFM, wall: Wall | None, is_used: np.ndarray
) -> tuple[Frame, float]:
    """The peaks of what the fit leaves; and the amplitude of the frame's `strongest` reflector."""
    setup = tfm.setup
    residual = (frame.traces - fitted_traces(setup, frame, is_used)) * is_used[:, None]
    images = tfm(unfolded(setup, residual)).reshape(setup.views_shape)
    x, z = setup.grid.x, setup.grid.z[:, None]
    peaks = [
        (peak, view)
        for view, image in enumerate(images)
        for peak in envelope_peaks(image, setup, 120)
    ]
    peaks = [
        (peak, view)
        for peak, view in sorted(peaks, key=lambda each: -each[0].amplitude)
        if x[0] < peak.x < x[-1] and z[0] < peak.z < z[-1]
        if not wall or peak.z < wall.depth_at(peak.x) - PULSE_WAVELENGTHS * setup.wavelength
    ]
    places, views = list(frame.places), list(frame.views)
    for peak, view in peaks[:_POINTS_PER_ROUND]:
        strongest = max(strongest, peak.amplitude)
        floor = max(
            _MIN_AMPLITUDE * strongest, 10 ** (-_ROUND_RANGE_DB / 20) * peaks[0][0].amplitude
        )
        place = complex(peak.x, peak.z)
        gaps = [abs(place - other) for other, own in zip(places, views, strict=True) if own == view]
        if (
            peak.amplitude >= floor
            and min(gaps, default=np.inf) > _MIN_GAP_WAVELENGTHS * setup.wavelength
        ):
            places.append(place)
            views.append(view)
    return Frame(frame.traces, np.array(places, complex), np.array(views, int)), strongest


def _explained(stated: Setup, fit: PointFit, frames: list[Frame], is_used: np.ndarray) -> Explained:
    """Both setups get the same samples and as many points, which each places for itself."""
    learned, unchanged = fit.setup(), PointFit(stated, {}, is_used)
    slower = stated.medium.velocity / learned.medium.velocity
    as_stated = unchanged.refined(
        [each._replace(places=fit.stretched(each.places, slower)) for each in frames]
    )
    energy, misfits = 0.0, np.zeros(2)
    for before, after in zip(as_stated, frames, strict=True):
        samples = Gates(learned, Echoes.of(learned, *after[1:]), ~is_used).samples
        data = after.traces.flat[samples]
        energy += data @ data
        for at, (setup, frame) in enumerate([(stated, before), (learned, after)]):
            misfits[at] += np.sum(
                np.square(data - fitted_traces(setup, frame, is_used).flat[samples])
            )
    return Explained(*(1 - misfits / (energy or 1)).tolist())
