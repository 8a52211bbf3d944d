"""The stated thickness, and the velocity or the delay that it, or the focus, calibrates."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from keras_bclista.errors import InputError
from keras_bclista.inspection.frame.wall_choice import MAX_THICKNESS_ERROR
from keras_bclista.inspection.settings import MM, Settings
from keras_bclista.inspection.survey import focus
from keras_bclista.inspection.survey.analysis import FrameAnalysis
from keras_bclista.io.capture import Capture
from keras_bclista.physics.setup import Setup


def with_thickness(capture: Capture, options: Settings) -> tuple[Capture, Settings]:
    """The same in the capture, the options and their part: the flag's, the part's or the file's."""
    part = options.part or capture.drawing
    is_open = capture.origins.get("thickness_mm") in (None, "file")
    if options.thickness:
        capture = capture.overridden({"thickness_mm": options.thickness_mm}, "flag")
    elif is_open and options.part and options.part.thickness:
        capture = capture.overridden({"thickness_mm": options.part.thickness / MM}, "the part")
    if not (stated := capture.settings.get("thickness_mm")):
        return capture, replace(options, part=part)
    if part and not part.is_polygon:
        part = part.replace(thickness=MM * stated)
    return capture, replace(options, thickness_mm=stated, part=part)


def thickness_warning(capture: Capture, analysis: FrameAnalysis) -> Iterator[str]:
    wall = analysis.search.wall
    stated = capture.settings.get("thickness_mm")
    seen = wall and (wall.depth - float(analysis.setup.top_z(0))) / MM
    if stated and not seen and not analysis.setup.is_angled:
        yield f"no back wall was heard, so the stated thickness of {stated:g} mm is taken unchecked"
    if stated and seen and seen - stated > analysis.setup.wavelength / MM:
        yield f"the wall images at a thickness of {seen:.1f} mm, not at the stated {stated:g} mm"


def can_calibrate(analysis: FrameAnalysis, known: float | None) -> bool:
    """A far thinner wall is a loss or a lamination, and no error of the velocity."""
    if not (known and analysis.search.wall):
        return False
    return known / _seen_thickness(analysis) - 1 < MAX_THICKNESS_ERROR


class Calibration(NamedTuple):
    """`warnings` and `doubts` are as in a `Survey`."""

    setup: Setup
    choices: dict[str, tuple[Any, str]]
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def calibrated(analysis: FrameAnalysis, options: Settings) -> Calibration:
    """The setup with the velocity or the delay that the known thickness, or the focus, asks for."""
    before = analysis.setup
    doubts = list[str]()
    if options.thickness and not options.autofocus:
        value = _from_thickness(analysis, options.thickness, options.calibrate)
        source = "calibrated on the wall"
        doubts += _hidden_loss(analysis, options.thickness, options.calibrate)
    else:
        best = analysis.best_delay() if options.calibrate == "delay" else analysis.best_velocity()
        if not best:
            raise InputError(
                f"no echo is curved enough to tell the {options.calibrate}; leave out `autofocus`"
            )
        value = best.value
        source = "autofocus"
    if options.calibrate == "delay":
        setup = focus.with_delay(before, value)
        return Calibration(setup, {"delay_us": (1e6 * value, source)}, (), tuple(doubts))
    warnings = []
    if abs(value / before.medium.velocity - 1) > focus.NOTABLE_VELOCITY_ERROR:
        warnings.append(
            f"the calibration moves the velocity from {before.medium.velocity:g} to {value:.0f} "
            "m/s, which is more than a metal varies; check the material, and the probe's delay"
        )
    setup = focus.with_velocity(before, value)
    return Calibration(setup, {"velocity": (value, source)}, tuple(warnings), tuple(doubts))


def _hidden_loss(analysis: FrameAnalysis, known: float, quantity: str) -> Iterator[str]:
    """Calibrating on a wall that has lost metal makes it read as sound."""
    seen = _seen_thickness(analysis)
    if known / seen - 1 > focus.NOTABLE_VELOCITY_ERROR:
        yield (
            f"the wall reads {seen / MM:.1f} mm before the {quantity} is calibrated to make it "
            f"{known / MM:g} mm, which may hide a loss of wall; calibrate on a block of known "
            "thickness, and give `velocity` and `delay_us` instead of `thickness_mm`"
        )


def _seen_thickness(analysis: FrameAnalysis) -> float:
    assert analysis.search.wall
    return analysis.search.wall.depth - float(analysis.setup.top_z(0))


def _from_thickness(analysis: FrameAnalysis, known: float, quantity: str) -> float:
    setup = analysis.setup
    seen = _seen_thickness(analysis)
    if seen / known - 1 > MAX_THICKNESS_ERROR:
        raise InputError(
            f"the wall images at a thickness of {seen / MM:.1f} mm, too far from `thickness_mm` "
            f"{known / MM:g} to calibrate; check it, `velocity` and `start_us`"
        )
    if quantity == "delay":
        return setup.pulse.delay + 2 * (seen - known) / setup.medium.velocity
    return setup.medium.velocity * known / seen
