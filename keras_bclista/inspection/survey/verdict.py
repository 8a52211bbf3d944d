"""Whether the setup describes the capture at all."""

import numpy as np

from keras_bclista.inspection.survey import faults
from keras_bclista.inspection.survey.focus import Best
from keras_bclista.inspection.survey.options import MM
from keras_bclista.inspection.survey.sounding import Sounding

MOST_SPEED_CORRECTION = 0.15
_WATER_SPEEDS = (1300, 1700)
_LEAST_GAIN = 1.3
_LOUD_OVER_NOISE = 8
# The best focus, as a share of the loudest echo in a typical A-scan.
_UNFOCUSED, _BEYOND_DOUBT = 0.12, 0.7
_MISFIT = "the model does not fit this capture, so do not trust its flaws: "


def verdict(sounding: Sounding, best: Best | None) -> str | None:
    """What is plainly wrong, if anything. `best` is the speed that focuses best."""
    setup, wall = sounding.setup, sounding.search.wall
    envelopes = np.abs(sounding.echoes.traces)
    loudest = np.median(envelopes.max(axis=1))
    focused = sounding.focus.strength() * (best.gain if best else 1) if sounding.focus else 0
    if focused < _BEYOND_DOUBT * loudest and faults.seem_shuffled(sounding.fmc, setup):
        return _MISFIT + "neighbouring elements hear unlike echoes; check the elements' order"
    ratio = best.value / setup.medium.velocity if best and best.gain > _LEAST_GAIN else 1
    if best and abs(ratio - 1) > MOST_SPEED_CORRECTION:
        if wall and not setup.medium.water_path and np.less(best.value, _WATER_SPEEDS).sum() == 1:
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
        and loudest > _LOUD_OVER_NOISE * np.median(envelopes)
        and focused < _UNFOCUSED * loudest
    ):
        return (
            f"{_MISFIT}it has clear echoes, but none comes to a focus in the region; check "
            "`pitch_mm`, `velocity` and the elements' order, and use `immersed` if the "
            "part is"
        )
    return None
