"""The image around an indication: a reflector is as sharp as the PSF, and an artefact smeared."""

import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_bclista.inspection.frame.features.candidates import (
    Beam,
    Candidates,
    Features,
    log_ratio,
)
from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.views import paths

_ACROSS_PSFS = (0.5, 1, 2, 4)  # from the main lobe to beyond the side lobes
_ALONG_WAVELENGTHS = (-3, -2, -1, -0.5, 0.5, 1, 2, 3)  # as far as a creeping wave or a tail
_NUM_DIRECTIONS = 12  # in half a turn, in which a ridge may run


def of_shape(
    setup: Setup, subgrid: Subgrid, at: Candidates, beam: Beam, magnitude: Tensor
) -> Features:
    (cosine, sine), width = (each[:, None] for each in beam.along), beam.psf_width[:, None]
    own = subgrid.linear(magnitude, at.view, at.x, at.z)[:, None]

    def level(behind: Tensor, aside: Tensor) -> Tensor:
        x = at.x[:, None] + behind * cosine + aside * sine
        z = at.z[:, None] + behind * sine - aside * cosine
        return ops.clip(log_ratio(subgrid.linear(magnitude, at.view[:, None], x, z), own), -1.5, 1)

    left, right = ops.split(level(0.0, width * _both_sides(_ACROSS_PSFS)), 2, axis=1)
    along = level(setup.wavelength * np.array(_ALONG_WAVELENGTHS, "float32"), 0.0)
    features = {
        f"{name}_{offset}": column
        for name, offsets, levels in [
            ("across_max", _ACROSS_PSFS, ops.maximum(left, right)),
            ("across_min", _ACROSS_PSFS, ops.minimum(left, right)),
            ("along", _ALONG_WAVELENGTHS, along),
        ]
        for offset, column in zip(offsets, ops.unstack(levels, axis=1), strict=True)
    }
    angles = np.arange(_NUM_DIRECTIONS, dtype="float32") * np.float32(np.pi / _NUM_DIRECTIONS)
    for psfs in (1, 2):
        radius = psfs * ops.maximum(width, setup.wavelength)
        ring = (radius * _both_sides(wave(angles)) for wave in (np.sin, np.cos))
        one, other = ops.split(level(*ring), 2, axis=1)
        ridge = ops.minimum(one, other)
        features |= {
            f"ridge_{psfs}": ops.max(ridge, axis=1),
            f"ridge_tilt_{psfs}": ops.sum(ops.softmax(20 * ridge) * np.sin(angles), axis=1),
            f"ring_max_{psfs}": ops.max(ops.maximum(one, other), axis=1),
            f"ring_mean_{psfs}": ops.mean(one + other, axis=1) / 2,
        }
    return features


def of_sparse_map(
    setup: Setup, subgrid: Subgrid, at: Candidates, beam: Beam, sparse: Tensor
) -> Features:
    """The solver draws a hole as a dot, and a face as a line."""
    aside = ops.maximum(beam.psf_width, setup.wavelength)[:, None] * _both_sides([0, 0.6])
    x = at.x[:, None] + aside * beam.along.imag[:, None]
    z = at.z[:, None] - aside * beam.along.real[:, None]
    levels = log_ratio(subgrid.nearest(sparse, at.view[:, None], x, z), at.amplitude[:, None])
    own, left, _, right = ops.unstack(ops.maximum(levels, -2), axis=1)
    return {
        "sparse": own,
        "sparse_beside_max": ops.maximum(left, right),
        "sparse_beside_min": ops.minimum(left, right),
    }


def _both_sides(offsets: ArrayLike) -> np.ndarray:
    return np.concatenate([np.negative(offsets), offsets], dtype="float32")


def of_views(
    setup: Setup, subgrid: Subgrid, at: Candidates, magnitude: Tensor, covered: Tensor
) -> Features:
    """By the number of skips: which view is its own, and what each shows in its place."""
    features: Features = {}
    nearby = images.nearby_max(magnitude, 2, 2) if len(setup.views) > 1 else magnitude
    skips = [min(sum(map(len, paths(view))) - 2, 2) for view in setup.views]
    for count in range(3):
        is_own = sees = level = ops.zeros_like(at.x)
        for view in (view for view, each in enumerate(skips) if each == count):
            is_own += ops.cast(ops.equal(at.view, view), "float32")
            sees = ops.maximum(sees, subgrid.nearest(covered, view, at.x, at.z))
            level = ops.maximum(level, subgrid.nearest(nearby, view, at.x, at.z))
        features |= {
            f"has_{count}_skips": is_own,
            f"covered_with_{count}_skips": sees,
            f"level_with_{count}_skips": log_ratio(level, at.amplitude) * float(count in skips),
        }
    return features
