"""The rows of a result. Like the files that they fill, they are in mm."""

import math
from dataclasses import dataclass
from typing import Literal

from keras_bclista.physics.views import DIRECT_VIEW

Kind = Literal["point", "planar", "wall_loss"]
SPARSE, TFM_ONLY = "sparse", "tfm_only"


@dataclass(frozen=True)
class Indication:
    """One echo. Its fields are the columns of `indications.csv`.

    `amplitude` is its size in the capture's units, and `amplitude_db` is relative to the
    capture's strongest. `width_mm` and `height_mm` are -6 dB sizes on the TFM envelope.
    `found_by` is "tfm_only" for a clear TFM peak that the sparse image lacks. `significance` is
    its size over that of the clutter where it lies. `held_back` says why a peak is in no flaw,
    and `probability` is the detector's, that it is a flaw's own echo.
    """

    frame: int
    x_mm: float
    z_mm: float
    amplitude_db: float
    amplitude: float
    width_mm: float
    height_mm: float
    found_by: str
    probe_x_mm: float = math.nan
    probe_y_mm: float = math.nan
    probe_z_mm: float = math.nan
    flaw: int | None = None
    view: str = DIRECT_VIEW
    significance: float = math.nan
    held_back: str = ""
    probability: float = math.nan


@dataclass(frozen=True)
class Flaw:
    """What an inspector reports. Its fields are the columns of `flaws.csv`.

    The position is a planar flaw's middle, or a loss's shallowest point. `height_mm` is the
    through-wall extent. A point's sizes are upper bounds, unless it has a `diameter_mm`.
    `probability` is its chance to be real, and `breaks_surface` is "top", "back" or empty.
    `angle_deg` is from the surface, positive where the flaw is deeper towards +x. In a scan,
    all but its greatest height is as in its `strongest_frame`, and `scan_mm` is the place of its
    middle along the scan. `reference_db` is its level against the reference hole's, corrected for
    distance and angle. `from_centre_line_mm` is its x from a weld's centre line.
    """

    flaw: int
    kind: Kind
    x_mm: float
    z_mm: float
    depth_mm: float
    length_mm: float
    height_mm: float
    angle_deg: float
    amplitude_db: float
    views: str
    first_frame: int
    last_frame: int
    scan_length_mm: float = math.nan
    strongest_frame: int = 0
    probability: float = math.nan
    breaks_surface: str = ""
    diameter_mm: float = math.nan
    scan_mm: float = math.nan
    reference_db: float = math.nan
    from_centre_line_mm: float = math.nan

    @property
    def is_bounded(self) -> bool:
        """Whether its length and height are only upper bounds."""
        return self.kind == "point" and math.isnan(self.diameter_mm)
