"""A frame's truth: where its defects are, and whether TFM with the true geometry shows them."""

import math
from typing import Any

import numpy as np
from scipy import ndimage, spatial

from keras_bclista.simulation.corpus.defects import Defect
from keras_bclista.simulation.corpus.specimens import Specimen
from keras_bclista.simulation.corpus.true_tfm import TrueTFM
from keras_bclista.simulation.flaws import Crack, Hole

VISIBLE_DB = 12.0  # over the clutter's rms; noise alone gets there in one spot of 8 million
WITHIN_WAVELENGTHS = 0.5  # longitudinal ones: how far from a defect its echo may image
_AROUND_WAVELENGTHS = 3  # the neighbourhood whose clutter counts
_OF_THE_GEOMETRY = 0.5  # so that a defect must be 6 dB over a wall's or a bead's echo in its place
_OF_THE_STRONGEST = 0.01  # 28 dB below the strongest defect, its side lobes pass for an echo
_RMS_OVER_MEDIAN = 1 / math.sqrt(math.log(2))  # of a Rayleigh envelope


def truth(
    specimen: Specimen, tfm: TrueTFM, flawed: np.ndarray, sound: np.ndarray
) -> dict[str, Any]:
    """In plain values and mm, from the frame's and its sound twin's complex (view, z, x) images."""
    own, background = np.abs(flawed - sound), np.abs(sound)
    is_peak = own == ndimage.maximum_filter(own, (1, 3, 3))
    pixels = 1e3 * np.stack([tfm.points.real, tfm.points.imag], axis=-1)
    wavelength, outlines, found = 1e3 * specimen.wavelength, specimen.outlines_mm, []
    for outline in outlines:
        distance = spatial.KDTree(np.transpose([outline.real, outline.imag])).query(pixels)[0]
        around = background[:, distance < _AROUND_WAVELENGTHS * wavelength]
        noise = _RMS_OVER_MEDIAN * np.median(around, axis=1)[:, None, None]
        peaks = own * is_peak * (distance < WITHIN_WAVELENGTHS * wavelength)
        found.append((peaks, np.maximum(noise, _OF_THE_GEOMETRY * background)))
    floor = _OF_THE_STRONGEST * max((peaks.max() for peaks, _ in found), default=0) + 1e-30
    levels = [_decibels(np.max(peaks / np.maximum(clutter, floor))) for peaks, clutter in found]
    return {
        "within": WITHIN_WAVELENGTHS * wavelength,
        "wavelength": wavelength,
        "surface": 1e3 * specimen.setup.medium.water_path,
        "wall": 1e3 * specimen.thickness,
        "wall_is_visible": not specimen.setup.is_angled
        and _wall_db(specimen, tfm, np.abs(flawed[0])) > VISIBLE_DB,
        "flaws": [
            {**_described(defect, outline), "snr_db": level, "visible": level > VISIBLE_DB}
            for defect, outline, level in zip(specimen.defects, outlines, levels, strict=True)
        ],
    }


def _decibels(ratio: float) -> float:
    return round(20 * math.log10(max(ratio, 1e-3)), 1)


def _wall_db(specimen: Specimen, tfm: TrueTFM, image: np.ndarray) -> float:
    """Its median echo under the middle half of the array, over the clutter above it."""
    under = np.abs(tfm.points[0].real) < specimen.setup.probe.aperture / 4
    height = ((tfm.back - tfm.points.imag) / specimen.wavelength)[:, under]
    ridge = np.max(image[:, under] * (np.abs(height) < WITHIN_WAVELENGTHS), axis=0)
    above = image[:, under][(height > 1) & (height < 1 + _AROUND_WAVELENGTHS)]
    return _decibels(np.median(ridge) / (_RMS_OVER_MEDIAN * np.median(above)))


def _described(defect: Defect, outline: np.ndarray) -> dict[str, Any]:
    """`size` is a hole's diameter, a crack's length, a cluster's width or a loss's depth."""
    flaw, extent = defect.flaws[0], np.abs(outline - outline[:, None])
    place, more = (
        outline.mean(),
        {"outline": np.transpose([outline.real, outline.imag]).round(4).tolist()},
    )
    if defect.kind == "pores":
        more |= {"size": extent.max(), "radius": np.abs(outline - place).max()}
    elif isinstance(flaw, Hole):
        place = complex(flaw.x_mm, flaw.z_mm)
        more = {"size": flaw.diameter_mm, "radius": flaw.diameter_mm / 2}
    elif isinstance(flaw, Crack):
        place = outline[[0, -1]].mean()
        more |= {"size": extent[0, -1], "length": extent[0, -1], "angle": flaw.angle_deg}
    else:
        place = outline[np.abs(outline.real - flaw.x_mm).argmin()]
        more |= {"size": flaw.depth_mm, "height": flaw.depth_mm}
    return {"kind": defect.kind, "x": place.real, "z": place.imag, **more}
