"""The one reference of a report's levels, and its images against that."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import ndimage

from keras_bclista.inspection.report.store import Images
from keras_bclista.inspection.scan.rows import Flaw
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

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


class Levels(NamedTuple):
    """`unit` is (view, z, x): the amplitude that reads 0 dB."""

    text: str
    unit: np.ndarray
    sensitivity: np.ndarray
    top_db: float | None  # of the colours; None where the strongest pixel decides

    @classmethod
    def of(cls, setup: Setup, flaws: list[Flaw], report: Mapping[str, Any]) -> Self:
        (text, amplitude), gains = reference_of(report), rays.sensitivity(setup)
        gains = gains.reshape(setup.views_shape)
        if amplitude:
            return cls(text, np.full(gains.shape, amplitude), gains, None)
        # The correction lifts the noise at the beam's edge, which must not set the colours.
        top = max([_MIN_TOP_DB, *map(level_db, flaws)])
        return cls(text, report["reference"]["reflectivity"] * gains, gains, top)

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
