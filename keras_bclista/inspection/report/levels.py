"""The one reference of a report's levels, and its images against that."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import ndimage

from keras_bclista.inspection.report.cursor import Pixel, brightest_near
from keras_bclista.inspection.report.outcome import is_covered
from keras_bclista.inspection.report.store import Images
from keras_bclista.inspection.scan.rows import Flaw, Indication
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.wall import wall_z

_DOTS_ACROSS = 130  # a sparse image's dot is drawn no smaller than this fraction of the field
_MIN_TOP_DB = 6  # over a reference hole, so that one like it does not saturate


class Layer(NamedTuple):
    """(z, x) each. The images are ratios to the report's reference."""

    tfm: np.ndarray
    sparse: np.ndarray
    seen: np.ndarray


def level_db(flaw: Flaw) -> float:
    """As the report's tables give it."""
    return flaw.amplitude_db if np.isnan(flaw.reference_db) else flaw.reference_db


def reference_of(report: Mapping[str, Any]) -> tuple[str, float | None]:
    """What 0 dB is, in words; and its amplitude, unless that depends on the place."""
    if hole := report.get("reference"):
        text = f"the reference hole in {hole['file']}, {hole['depth_mm']:.1f} mm deep"
        return f"{text}, corrected for distance and angle", None
    if amplitude := report.get("strongest_flaw_amplitude"):
        return "the strongest flaw, not corrected for distance", amplitude
    if walls := [each["wall"].get("amplitude") for each in report["frames"] if each.get("wall")]:
        return "the back wall's echo", float(np.median([each or 1.0 for each in walls]))
    return "one unit of the capture's samples", 1.0


def zero_db_pixel(
    setup: Setup,
    flaws: list[Flaw],
    indications: list[Indication],
    records: list[dict[str, Any]],
    views: Mapping[str, Images],
    wall_mm: np.ndarray,
) -> Pixel | None:
    """The peak of the strongest flaw; or of the back wall, where its echo is middling."""
    if flaws:
        flaw = flaws[0]
        row = flaw.strongest_frame - records[0]["frame"]
        own = (each for each in indications if (each.flaw, each.frame) == (1, flaw.strongest_frame))
        if echo := next(own, None):
            return brightest_near(setup, views, row, echo.x_mm, echo.z_mm)
        x_mm = flaw.x_mm - records[row].get("along_mm", 0)
        return brightest_near(setup, views, row, x_mm, flaw.z_mm)
    walls = [
        (record["wall"].get("amplitude") or 0, row)
        for row, record in enumerate(records)
        if record.get("wall") and is_covered(record)
    ]
    if not walls:
        return None
    _, row = sorted(walls)[len(walls) // 2]
    z = wall_z(setup, 1e-3 * wall_mm[row])
    return brightest_near(setup, views, row, 1e3 * setup.grid.x, 1e3 * z)


class Levels(NamedTuple):
    """`unit` is (view, z, x): the amplitude that reads 0 dB."""

    text: str
    unit: np.ndarray
    sensitivity: np.ndarray
    top_db: float | None  # of the colours; None where the strongest pixel decides
    zero: Pixel | None  # where the cursor reads 0 dB, if that is in the images

    @classmethod
    def of(
        cls, setup: Setup, flaws: list[Flaw], report: Mapping[str, Any], zero: Pixel | None = None
    ) -> Self:
        text, amplitude = reference_of(report)
        gains = rays.sensitivity(setup).reshape(setup.views_shape)
        if amplitude:
            unit = np.full(gains.shape, zero.amplitude if zero else amplitude)
            return cls(text, unit, gains, None, zero)
        # The correction lifts the noise at the beam's edge, which must not set the colours.
        top = max([_MIN_TOP_DB, *map(level_db, flaws)])
        return cls(text, report["reference"]["reflectivity"] * gains, gains, top, None)

    def layers(self, views: Mapping[str, Images], frame: int) -> dict[str, Layer]:
        """Each view's; and last, if there are several, the strongest that sees each pixel."""
        dot = 2 * (max(self.unit.shape[1:]) // (2 * _DOTS_ACROSS) + 1) - 1
        layers = {}
        for (view, images), unit, gain in zip(
            views.items(), self.unit, self.sensitivity, strict=True
        ):
            strength = np.linalg.norm(images.reflectivity[frame], axis=-1) * gain
            sparse = ndimage.maximum_filter(strength / unit, dot)
            layers[view] = Layer(images.tfm[frame] / unit, sparse, images.seen)
        if len(layers) > 1:
            tfm, sparse, seen = map(np.array, zip(*layers.values(), strict=True))
            layers["Merged"] = Layer(*((each * seen).max(axis=0) for each in (tfm, sparse, seen)))
        return layers


def decibels(ratios: np.ndarray | float) -> np.ndarray:
    return np.asarray(20 * np.log10(np.maximum(ratios, 1e-30)))
