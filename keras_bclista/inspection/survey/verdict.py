"""Checks that the setup describes the capture. Each gives a cause and its remedy, or None."""

import numpy as np

from keras_bclista.inspection.frame.wall_choice import MAX_THICKNESS_ERROR
from keras_bclista.inspection.settings import MM
from keras_bclista.inspection.survey import faults
from keras_bclista.inspection.survey.analysis import FrameAnalysis
from keras_bclista.inspection.survey.focus import MAX_VELOCITY_ERROR, Best, is_clearly_better
from keras_bclista.io.nominal import WATER

_MISFIT_GAIN = 1.3  # in focused amplitude, at a velocity that no metal of this kind has
_STRONG_OVER_NOISE = 8  # an A-scan's peak over its median; noise alone gives 3
# The best focus, as a fraction of the strongest echo in a typical A-scan.
_UNFOCUSED, _BEYOND_DOUBT = 0.12, 0.7
_MISFIT = "the model does not fit this capture, so do not trust its flaws: "


def wrong_model(analysis: FrameAnalysis, best: Best | None) -> str | None:
    """`best` is the velocity that focuses best."""
    setup = analysis.setup
    wall = analysis.wall
    envelopes = np.abs(analysis.echoes.traces)
    strongest = np.median(envelopes.max(axis=1))
    focused = analysis.focus.amplitude() * (best.gain if best else 1) if analysis.focus else 0
    if focused < _BEYOND_DOUBT * strongest and faults.seem_shuffled(analysis.fmc, setup):
        return _MISFIT + "neighbouring elements hear unlike echoes; check the elements' order"
    ratio = best.value / setup.medium.velocity if best and best.gain > _MISFIT_GAIN else 1
    if best and abs(ratio - 1) > MAX_THICKNESS_ERROR:
        if (
            wall
            and not setup.medium.water_path
            and abs(best.value / WATER - 1) < MAX_THICKNESS_ERROR
        ):
            return (
                f"{_MISFIT}its flat echo travelled at about {best.value:.0f} m/s, as in water; "
                f"if the part is immersed, use `immersed`, or give `water_path_mm` "
                f"{wall.depth * ratio / MM:.1f}"
            )
        return (
            f"{_MISFIT}its echoes are curved as at {best.value:.0f} m/s, not "
            f"{setup.medium.velocity:g}; check `velocity`, `pitch_mm`, `sampling_mhz` and "
            "`start_us`"
        )
    is_direct = not (setup.is_angled or setup.medium.shear_velocity)
    if (
        is_direct
        and strongest > _STRONG_OVER_NOISE * np.median(envelopes)
        and focused < _UNFOCUSED * strongest
    ):
        return (
            f"{_MISFIT}it has clear echoes, but none comes to a focus in the region; check "
            "`pitch_mm`, `velocity` and the elements' order, and use `immersed` if the "
            "part is"
        )
    return None


def velocity_advice(analysis: FrameAnalysis, best: Best | None) -> str | None:
    velocity = analysis.setup.medium.velocity
    if not (best and is_clearly_better(best, velocity)):
        return None
    delay = analysis.best_delay()
    instead = f"; if the velocity is right, `delay_us` is {1e6 * delay.value:.2f}" if delay else ""
    return (
        f"the velocity seems to be about {round(best.value, -1):.0f} m/s, where the echoes focus "
        f"{best.gain:.1f} x more strongly than at {velocity:g}; give `velocity` or use "
        f"`autofocus`{instead}"
    )


def wrong_velocity(analysis: FrameAnalysis, best: Best | None) -> str | None:
    if not best or abs(best.value / analysis.setup.medium.velocity - 1) < MAX_VELOCITY_ERROR:
        return None
    advice = velocity_advice(analysis, best)
    return advice and f"sizes and depths mean nothing at this velocity: {advice}"
