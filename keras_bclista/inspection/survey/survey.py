"""Chooses a `Setup` for a capture, and records where each choice came from."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pydantic
from scipy import signal

from keras_bclista.errors import InputError
from keras_bclista.imaging import direct
from keras_bclista.imaging.echoes import PULSE_WAVELENGTHS, folded
from keras_bclista.inspection.frame.surface_watch import SurfaceWatch, watched_pairs
from keras_bclista.inspection.frame.surveyed import Checks, WallSearch
from keras_bclista.inspection.frame.table import FAR_AWAY, Doubt
from keras_bclista.inspection.settings import MM, Settings
from keras_bclista.inspection.survey import calibration as learned
from keras_bclista.inspection.survey import faults, footing, placing
from keras_bclista.inspection.survey.analysis import FrameAnalysis
from keras_bclista.inspection.survey.focus import MIN_FOCUS_GAIN
from keras_bclista.inspection.survey.pulse import dominant_frequency
from keras_bclista.inspection.survey.region import blind_spots
from keras_bclista.inspection.survey.sampling import Sample, sampled
from keras_bclista.inspection.survey.sides import find_sides
from keras_bclista.inspection.survey.thickness import (
    Calibration,
    calibrated,
    can_calibrate,
    thickness_warning,
    with_thickness,
)
from keras_bclista.inspection.survey.verdict import (
    velocity_advice,
    wrong_model,
    wrong_velocity,
)
from keras_bclista.io import padding
from keras_bclista.io.capture import Capture
from keras_bclista.io.geometry import HEIGHTS, TIME_ZEROS
from keras_bclista.io.nominal import (
    WATER,
    defaults,
    nominal_setup,
    require_imageable,
)
from keras_bclista.layers.compiled import eager
from keras_bclista.physics.outline import Part
from keras_bclista.physics.record import explain
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import Wall

Choices = Mapping[str, tuple[Any, str]]  # a value in the units of its name, and its source
Frames = Callable[[], Iterator[np.ndarray]]

_NEGLIGIBLE_PERIODS = 0.1  # firings so little out of step still add up


@dataclass(frozen=True)
class Survey:
    """`muting` is (group, time). `verdict` says why the setup does not fit, if it does not.

    `frame` is the index of the one that was measured. `doubts` are ways in which a flaw may have
    been missed, so that the result cannot be `clear`.
    """

    setup: Setup
    search: WallSearch
    muting: np.ndarray
    dead_zone: float
    best_velocity: float | None
    verdict: str | None
    warnings: tuple[str, ...]
    choices: Choices
    checks: Checks = field(default_factory=Checks)
    frame: int = 0
    part: Part | None = None
    doubts: tuple[str, ...] = ()

    @property
    def recorded(self) -> slice:
        """The samples that are no padding."""
        return padding.unmuted_span(self.muting)

    def noting(self, choices: Choices, *warnings: str) -> Self:
        return replace(
            self, choices={**self.choices, **choices}, warnings=(*self.warnings, *warnings)
        )


def require_capture(capture: Any) -> None:
    if not isinstance(capture, Capture):
        raise InputError(f"capture must come from read_capture, not be a {type(capture).__name__}")


def survey(capture: Capture, options: Settings) -> Survey:
    """Work out the setup from the capture's settings and a sample of its frames."""
    require_imageable(capture)
    sample = sampled(capture)
    span = padding.recorded_span(sample.raw)

    def others() -> Iterator[np.ndarray]:
        return (faults.without_offsets(capture.fmc(index)[span]) for index in sample.others)

    try:
        if span == slice(0, len(sample.raw)):
            return _survey(capture, sample, others, options)
        return _without_padding(capture, sample, others, span, options)
    except pydantic.ValidationError as error:
        raise InputError(f"the settings do not fit together: {explain(error)}") from None


def _without_padding(
    capture: Capture, sample: Sample, others: Frames, span: slice, options: Settings
) -> Survey:
    """Padding would pass for silence. So the `span` is surveyed alone, and the rest is muted."""
    start_us = capture.settings.get("start_us", 0.0)
    later = start_us + span.start / capture.settings["sampling_mhz"]
    recorded = replace(capture, num_samples=span.stop - span.start)
    raw = sample.raw
    recorded = recorded.overridden({"start_us": later}, "data")
    found = _survey(recorded, sample._replace(raw=raw[span]), others, options)
    choices: Choices = {
        "start_us": (start_us, capture.origins.get("start_us", "default")),
        "recorded_samples": ([span.start, span.stop], "data"),
    }
    return replace(
        found.noting(choices),
        setup=padding.with_padding(found.setup, span, len(raw)),
        muting=np.pad(found.muting, [(0, 0), (span.start, len(raw) - span.stop)]),
    )


def _survey(capture: Capture, sample: Sample, others: Frames, options: Settings) -> Survey:
    raw = sample.raw
    fmc = faults.without_offsets(raw)
    if options.calibration:
        capture = learned.with_settings(capture, options.calibration)
    capture, options = with_thickness(capture, options)
    part = options.part
    # A file's thickness is the drawing's, and corrosion is what inspectors look for.
    is_measured = capture.origins.get("thickness_mm", "file") not in ("file", "the part")
    if options.autofocus and is_measured:
        raise InputError(
            f"`autofocus` and `thickness_mm` both set the {options.calibrate}; give one"
        )
    if "frequency_mhz" not in capture.settings:
        capture = capture.overridden({"frequency_mhz": _frequency(capture, fmc)}, "data")
    surface = None
    if options.immersed or capture.immersed:
        capture, surface = _immersed(capture, fmc, part)
        part = surface.part
    if capture.num_firings and "time_zero" not in capture.settings:
        capture = _timed(capture, fmc, options, part)
    described = _described(capture, capture.settings, options.views, part)
    footing.require_footing(faults.as_recorded(described, fmc))
    surface = surface or placing.checked(fmc, faults.as_recorded(described, fmc))
    described = described.replace(part=surface.part)
    if options.calibration:
        described = learned.with_physics(described, options.calibration, capture)
    # A dead element still picks up the transmit pulse, so it is judged by its echoes.
    recorded = faults.as_recorded(described, fmc)
    echoes = direct.muted(fmc, recorded, direct.muting(fmc, recorded))
    setup = faults.as_recorded(
        described, fmc, faults.faulty_elements(echoes, bool(described.firings))
    )
    fmc *= setup.pair_mask
    analysis = FrameAnalysis(fmc, setup, options, others)
    calibration = Calibration(setup, {})
    if options.thickness_range and not analysis.search.is_on:
        raise InputError(
            "`thickness_range_mm` needs the direct view, L-L, which alone hears the wall; views "
            "that skip need one thickness"
        )
    if options.autofocus and setup.is_angled:
        raise InputError(
            "`autofocus` needs the direct view alone; leave it out, or give `views` L-L"
        )
    # Skip views need the thickness as it is.
    calibrates = not setup.is_angled and can_calibrate(analysis, options.thickness)
    if options.autofocus or (is_measured and calibrates):
        calibration = calibrated(analysis, options)
        setup = calibration.setup
        analysis = FrameAnalysis(fmc, setup, options, others)

    source = capture.origins.get("bandwidth")
    measured = None if source else analysis.measured_pulse(faults.clipped_samples(raw))
    source = source or ("data" if measured else "nominal: no echo to measure")
    setup = setup.replace(pulse=measured or setup.pulse)
    setup = setup.replace(grid=analysis.grid(setup))
    footing.require_region_in_part(setup)

    sides = None
    if analysis.wall and not (
        setup.medium.water_path or (part and (part.sides or part.is_polygon))
    ):
        sides = find_sides(analysis.echoes, analysis.wall)
        setup = setup.replace(part=(part or Part()).replace(sides=sides)) if sides else setup

    best = analysis.best_velocity()
    advice = velocity_advice(analysis, best)
    misfit = surface.verdict or wrong_model(analysis, best) or wrong_velocity(analysis, best)
    used = {*capture.receivers, *([] if capture.num_firings else capture.transmitters)}
    detected = sorted(used & {*setup.probe.dead_elements} - {*described.probe.dead_elements})
    numbers = [int(index) + 1 for index in detected]
    partly = (
        f"the file holds {len(used)} of the probe's {capture.num_elements} elements, from "
        f"{min(used) + 1} to {max(used) + 1}; x is still counted from the probe's centre"
    )
    warnings = [
        *([advice] if advice and not misfit else []),
        *capture.warnings,
        *[partly] * (len(used) < capture.num_elements),
        *calibration.warnings,
        *thickness_warning(capture, analysis),
        *(
            f"a corner at x = {side / MM:.1f} mm was taken for a side of the part, so nothing "
            "there or beyond is listed; a crack through the wall looks the same, so check it, or "
            "give `sides_mm`"
            for side in sides or ()
            if abs(side) < FAR_AWAY
        ),
        *[f"elements {numbers} are dead or faulty, and are left out"] * bool(numbers),
        *blind_spots(setup, analysis.dead_zone, analysis.search, analysis.readings, options),
    ]
    found = {"detected_dead_elements": numbers, "num_missing_pairs": len(setup.missing_pairs)}
    choices = {
        **{key: (value, capture.origins[key]) for key, value in capture.settings.items()},
        **{key: (value, "default") for key, value in defaults(capture.settings).items()},
        **{key: (value, "data") for key, value in found.items() if value},
        **calibration.choices,
        "pulse_frequency_mhz": (1e-6 * setup.pulse.frequency, source),
        "pulse_bandwidth": (setup.pulse.bandwidth, source),
        "views": (" ".join(setup.views), "flag" if options.views else "the array's tilt"),
        "dead_zone_mm": (analysis.dead_zone / MM, "data"),
        **(
            {"thickness_range_mm": (given, "flag")} if (given := options.thickness_range_mm) else {}
        ),
        **_region_choices(setup, analysis.search, options),
    }
    doubts = Doubt.MISFIT * bool(misfit) + Doubt.CALIBRATION * bool(calibration.doubts)
    return Survey(
        setup=setup,
        search=analysis.search,
        muting=analysis.muting,
        dead_zone=analysis.dead_zone,
        best_velocity=best.value if best else None,
        verdict=misfit,
        warnings=tuple(warnings),
        choices=choices,
        doubts=(*capture.gaps, *calibration.doubts),
        part=setup.part,
        checks=_checks(fmc, setup, surface.plane, doubts),
        frame=sample.reference,
    )


def _checks(fmc: np.ndarray, setup: Setup, plane: Wall | None, doubts: int) -> Checks:
    if not plane:
        return Checks(doubts=doubts)
    pairs = watched_pairs(setup)
    traces = folded(fmc, setup, pairs)
    relief = eager(SurfaceWatch(setup, plane, pairs))(traces[None] / (np.abs(traces).max() or 1))
    return Checks(doubts=doubts, surface=plane, pairs=pairs.tolist(), relief=relief.tolist())


def _frequency(capture: Capture, fmc: np.ndarray) -> float:
    if frequency := dominant_frequency(fmc, capture.settings["sampling_mhz"]):
        return frequency
    raise InputError("no pulse stands clear of the noise; give `frequency_mhz`")


def _described(
    capture: Capture, settings: Mapping[str, Any], views: tuple[str, ...] | None, part: Part | None
) -> Setup:
    counts = capture.num_elements, capture.num_samples
    return nominal_setup(settings, *counts, views, capture.spacing, capture.laws, part)


def _immersed(
    capture: Capture, fmc: np.ndarray, part: Part | None
) -> tuple[Capture, placing.Checked]:
    """With the surface as its echo shows it."""
    stating = (*HEIGHTS, "wedge_angle_deg")
    if given := [
        key for key in stating if key in capture.settings and capture.origins[key] != "file"
    ]:
        raise InputError(f"`immersed` finds the surface itself; leave out that or `{given[0]}`")
    if any(capture.settings.get("plane_waves_deg", ())):
        raise InputError(
            "the delays of `plane_waves_deg` depend on the surface; give `water_path_mm` and "
            "`wedge_angle_deg` as they were set, instead of `immersed`"
        )
    settings = {key: value for key, value in capture.settings.items() if key not in stating}
    settings["velocity"] = settings.get("couplant_velocity", WATER)
    level = faults.as_recorded(_described(capture, settings, None, None), fmc)
    (height, tilt, _), surface = placing.measured(fmc, level, part)
    found = {"water_path_mm": height / MM, "wedge_angle_deg": math.degrees(tilt)}
    return capture.overridden(found, "the surface's echo"), surface


def _timed(capture: Capture, fmc: np.ndarray, options: Settings, part: Part | None) -> Capture:
    """With the time zero of its firings that focuses better. Files do not say which they use."""
    first, centre = (
        faults.as_recorded(
            _described(capture, {**capture.settings, "time_zero": zero}, options.views, part), fmc
        )
        for zero in TIME_ZEROS
    )
    lags = [
        one.delays[0] - other.delays[0]
        for one, other in zip(first.firings, centre.firings, strict=True)
    ]
    if np.abs(lags).max() * first.pulse.frequency < _NEGLIGIBLE_PERIODS:
        return capture
    options = replace(options, find_wall=False)
    if not first.is_angled and (z := FrameAnalysis(fmc, first, options).clearest_echo()):
        # The whole recording may be too large to image.
        reach = PULSE_WAVELENGTHS * first.wavelength + np.abs(lags).max() * first.medium.velocity
        around = (z - reach) / MM, (z + reach) / MM
        options = replace(options, z_range_mm=around, depth_range_mm=None, pixel_mm=None)

    def focus(setup: Setup) -> float:
        """The edges do not count, since either time zero may move a louder echo across them."""
        image = FrameAnalysis(fmc, setup, options).tfm[0]
        return float(np.max(image.T * signal.windows.tukey(len(image))))

    gain = focus(centre) / focus(first)
    if max(gain, 1 / gain) > MIN_FOCUS_GAIN:
        return capture.overridden({"time_zero": "centre" if gain > 1 else "first"}, "data")
    doubt = (
        "the echoes do not show where the plane waves' time starts, so it was taken to be when "
        "the first element fires; if it is when they leave the centre, give `time_zero` centre"
    )
    return replace(capture, warnings=(*capture.warnings, doubt))


def _region_choices(setup: Setup, search: WallSearch, options: Settings) -> Choices:
    grid = setup.grid
    depths = "dead zone to " + (
        "back wall" if search.wall or setup.medium.thickness else "end of recording"
    )
    across = "the beam's reach" if setup.is_angled else "aperture"
    pixel = [grid.x_step / MM, grid.z_step / MM]
    return {
        "x_range_mm": (grid.x[[0, -1]] / MM, "flag" if options.x_range else across),
        "z_range_mm": (
            grid.z[[0, -1]] / MM,
            "flag" if options.z_range or options.depth_range else depths,
        ),
        "pixel_mm": (pixel, "flag" if options.pixel else "wavelength"),
    }
