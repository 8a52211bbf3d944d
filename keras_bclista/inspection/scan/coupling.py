"""Whether a frame without a flaw shows that sound entered the part, under the whole array."""

import statistics
from collections import Counter
from typing import Any

# Of the back wall's echo, or -10 dB. A probe that is moved by hand varies by about 6 dB.
_MIN_WALL_ECHO = 0.316
_MIN_GRAIN_NOISE = 0.5  # of the other frames', which varies less
_MIN_USUAL_DEPTH = 0.9  # of the surveyed wall's; a thinner one is louder, and sets no standard


def mark_lost_coupling(
    records: list[dict[str, Any]], wall_depth_mm: float | None, chance: Counter[int]
) -> None:
    """It goes by the back wall's echo, or by grain noise if no wall was surveyed.

    `chance` counts the flaws in each frame that may be noise.
    """
    empty = [record for record in records if record.get("num_flaws") == chance[record["frame"]]]
    if wall_depth_mm is None:
        usual = statistics.median([record["background"] for record in empty] or [0])
        for record in empty:
            record["lost_coupling"] = record["background"] < _MIN_GRAIN_NOISE * usual
        return
    walls = [record["wall"] for record in records if record.get("wall")]
    usual_walls = [wall for wall in walls if wall["depth_mm"] > _MIN_USUAL_DEPTH * wall_depth_mm]
    best = max((wall["amplitude"] for wall in usual_walls), default=0)
    for record in empty:
        wall = record["wall"]
        is_heard = wall and wall["amplitude"] >= _MIN_WALL_ECHO * best
        record["lost_coupling"] = not (is_heard and wall["coupling"] >= _MIN_WALL_ECHO)
