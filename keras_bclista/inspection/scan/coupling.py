"""Which frames without a flaw do not show that sound entered the part."""

import statistics
from collections.abc import Sequence

from keras_bclista.inspection.frame.table import MIN_WALL_ECHO, Doubt
from keras_bclista.inspection.frame.wall_choice import MAX_THICKNESS_ERROR
from keras_bclista.inspection.scan.record import FrameRecord

_MIN_GRAIN_NOISE = 0.5  # of the other frames', which varies less than a wall's echo


def uncoupled(records: Sequence[FrameRecord], wall_depth_mm: float | None) -> set[int]:
    """Those that say so themselves, and those that have faded against the others: by the back
    wall's echo, or by grain noise if the scan has no usual wall."""
    empty = [each for each in records if not each.num_flaws and not each.has(Doubt.THICKER)]
    if wall_depth_mm is None:
        least = _MIN_GRAIN_NOISE * statistics.median([each.background for each in empty] or [0])
        faded = {each.frame for each in empty if each.background < least}
    else:
        walls = [each.wall for each in records if each.wall]
        # A thinner wall is louder, and sets no standard.
        thinnest = (1 - MAX_THICKNESS_ERROR) * wall_depth_mm
        usual = (wall for wall in walls if wall["depth_mm"] > thinnest)
        least = MIN_WALL_ECHO * max((wall["amplitude"] for wall in usual), default=0)
        faded = {each.frame for each in empty if each.wall and each.wall["amplitude"] < least}
    return faded | {each.frame for each in empty if each.has(Doubt.LOST_COUPLING)}
