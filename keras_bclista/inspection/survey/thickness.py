"""The stated thickness, and the velocity or the delay that it, or the focus, calibrates."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from keras_bclista.errors import InputError
from keras_bclista.inspection.survey import focus
from keras_bclista.inspection.survey.analysis import FrameAnalysis
from keras_bclista.inspection.survey.options import MM, Options
from keras_bclista.inspection.survey.wall import MAX_THICKNESS_ERROR
from keras_bclista.io.capture import Capture
from keras_bclista.physics.setup import Setup


def with_thickness(capture: Capture, options: Options) -> tuple[Capture, Options]:
    """The same in the capture, the options and their part: the flag's, the part's or the file's."""
    part = options.part or capture.drawing
    is_open = capture.origins.get("thickness_mm") in (None, "file")
    if options.thickness:
        capture = capture.overridden({"thickness_mm": options.thickness / MM}, "flag")
    elif is_open and options.part and options.part.thickness:
        capture = capture.overridden({"thickness_mm": options.part.thickness / MM}, "the part")
    if not (stated := capture.settings.get("thickness_mm")):
        return capture, replace(options, part=part)
    if part and not part.is_polygon:
        part = part.replace(thickness=MM * stated)
    return capture, replace(options, thickness=options.thickness or MM * stated, part=part)


def thickness_warning(capture: Capture, analysis: FrameAnalysis) -> Iterator[str]:
    wall, stated = analysis.search.wall, capture.settings.get("thickness_mm")
    seen = wall and (wall.depth - float(analysis.setup.top_z(0))) / MM
    if stated and not seen and not analysis.setup.is_angled:
        yield f"no back wall was heard, so the stated thickness of {stated:g} mm is taken unchecked"
    if stated and seen and abs(seen - stated) > analysis.setup.wavelength / MM:
        yield f"the wall images at a thickness of {seen:.1f} mm, not at the stated {stated:g} mm"


def calibrated(
    analysis: FrameAnalysis, options: Options
) -> tuple[Setup, dict[str, tuple[Any, str]]]:
    """The setup with the velocity or the delay that the known thickness, or the focus, asks for."""
    if options.thickness and not options.autofocus:
        value = _from_thickness(analysis, options.thickness, options.calibrate)
        source = "calibrated on the wall"
    else:
        best = analysis.best_delay() if options.calibrate == "delay" else analysis.best_velocity()
        if not best:
            raise InputError(
                f"no echo is curved enough to tell the {options.calibrate}; leave out `autofocus`"
            )
        value, source = best.value, "autofocus"
    if options.calibrate == "delay":
        return focus.with_delay(analysis.setup, value), {"delay_us": (1e6 * value, source)}
    return focus.with_velocity(analysis.setup, value), {"velocity": (value, source)}


def _from_thickness(analysis: FrameAnalysis, known: float, quantity: str) -> float:
    setup, wall = analysis.setup, analysis.search.wall
    assert wall
    seen = wall.depth - float(setup.top_z(0))
    if abs(known / seen - 1) > MAX_THICKNESS_ERROR:
        raise InputError(
            f"the wall images at a thickness of {seen / MM:.1f} mm, too far from `thickness_mm` "
            f"{known / MM:g} to calibrate; check it, `velocity` and `start_us`"
        )
    if quantity == "delay":
        return setup.pulse.delay + 2 * (seen - known) / setup.medium.velocity
    return setup.medium.velocity * known / seen
