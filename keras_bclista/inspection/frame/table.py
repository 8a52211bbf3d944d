"""The table of peaks that the `Inspector` returns. It needs no TensorFlow to read."""

import enum

COLUMNS = ("x_mm", "z_mm", "amplitude", "significance", "tfm_only", "held_back", "view")
FLAW_COLUMNS = (
    *("x_mm", "z_mm", "length_mm", "height_mm", "angle_deg", "probability"),
    *("kind", "depth_mm", "diameter_mm", "amplitude", "view", "group"),
)

# Noise has a Rayleigh envelope, which passes this many times its rms in one spot of 30 million.
MIN_SIGNIFICANCE = 4.15
MIN_PROBABILITY = 0.25  # a missed flaw is taken to cost three false calls
BELOW_WALL_DB = 40.0  # how far the list reaches: a reflector with a hundredth of its echo
BLIND_WAVELENGTHS = 0.3  # above the wall
MAX_PEAKS = 384  # in each view
MAX_CANDIDATES = 128  # of all views, that the detector decides on; it costs their square


class HeldBack(enum.IntEnum):
    """Why a peak is not an indication."""

    NO = 0
    BELOW_RANGE = 1
    ON_EDGE = 2
    IN_CLUTTER = 3
    BEHIND_WALL = 4
    OUT_OF_VIEW = 5
    GEOMETRY = 6
    ARTEFACT = 7
