"""The tables and the codes that the `Inspector` returns. They need no TensorFlow to read."""

import enum

COLUMNS = ("x_mm", "z_mm", "amplitude", "significance", "tfm_only", "held_back", "view")
FLAW_COLUMNS = (
    *("x_mm", "z_mm", "length_mm", "height_mm", "angle_deg", "probability"),
    *("kind", "depth_mm", "diameter_mm", "amplitude", "view", "group"),
)

FAR_AWAY = 10.0  # m: stands for a wall, a side or a wall's end that is not known
MIN_PROBABILITY = 0.25  # a missed flaw is taken to cost three false calls
BELOW_WALL_DB = 40.0  # how far the list reaches: a reflector with a hundredth of its echo
MIN_WALL_ECHO = 0.316  # of the best, or -10 dB; a probe that is moved by hand varies by 6 dB
BLIND_WAVELENGTHS = 0.3  # above the wall
MAX_UNEXPLAINED = 8  # echoes of a frame that are named; one is enough to look at it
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


class Outcome(enum.IntEnum):
    CLEAR = 0
    FLAWS = 1
    INCONCLUSIVE = 2


class Doubt(enum.IntFlag):
    """Why a frame is inconclusive. From `CALIBRATION` on, only if it lists no flaw."""

    UNUSABLE = 1  # its samples
    MISFIT = 2  # the survey found that the setup does not describe the capture
    UNEXPLAINED_ECHO = 4
    SURFACE_MOVED = 8
    THICKER = 16  # its wall, than any that the region was made for
    BEHIND_WALL = 32  # an unexplained echo lies there, so the wall may be a lamination
    CALIBRATION = 64  # on the stated thickness, which may have hidden a loss
    SILENT = 128  # neither a wall nor grain noise
    LOST_COUPLING = 256  # no wall where one is expected, or under part of the array
    FAINT_ECHO = 512  # a likely flaw is too close to the noise to be listed
