"""Tells a row of reflectors from a line, which also echoes between its peaks."""

from typing import NamedTuple

import numpy as np
from keras import ops

from keras_bclista.inspection.frame.features.candidates import Beam, Candidates
from keras_bclista.inspection.frame.joint_fit import JointFit
from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.layers.loops import if_so
from keras_bclista.operators.traced.gram import Complex
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics.setup import Setup

_NUM_TESTED = 24  # the strongest of the likely candidates; the fit costs their square
_MAX_TILT = 0.35  # the sine, from square to the beam; a steeper line echoes from its tips alone
_MAX_UNEQUAL = 3.0  # in amplitude; a weaker neighbour says nothing of the gap
# Closer points sample a line so finely that they echo just as it does.
_MIN_GAP_PSFS = 1.1
_MAX_GAP_CELLS = 3.0  # of a PSF or a wavelength, whichever is more
_MAX_FILLED = 0.4  # the gap's amplitude over its neighbours'; a line's is about 1


class Separation(NamedTuple):
    is_apart: Tensor  # (candidate,), 1 where nothing echoes between it and its nearest neighbour
    are_two: Tensor  # (candidate, candidate), 1 where such a gap lies between them


def separate(
    setup: Setup, subgrid: Subgrid, at: Candidates, beam: Beam, iq: Tensor, is_likely: Tensor
) -> Separation:
    """Fits a further point between each two neighbours among those that `is_likely` marks."""
    offsets = Complex(at.x - at.x[:, None], at.z - at.z[:, None])
    distance = offsets.magnitude()
    behind, aside = offsets.times(Complex(beam.along.real[:, None], -beam.along.imag[:, None]))
    is_same_view = ops.equal(at.view, at.view[:, None])
    is_beside = (ops.abs(behind) < _MAX_TILT * distance) & is_same_view
    is_beside &= ~np.eye(at.x.shape[0], dtype=bool)

    amplitude, tested = ops.top_k(at.amplitude * is_likely, min(_NUM_TESTED, at.x.shape[0]))
    width = gather(beam.psf_width, tested)
    reach = _MAX_GAP_CELLS * ops.maximum(width, setup.wavelength)
    gaps = gather(gather(ops.where(is_beside, distance, np.float32(1e3)), tested), tested, axis=1)
    is_alike = _MAX_UNEQUAL * amplitude > amplitude[:, None]
    nearness = ops.relu(reach[:, None] - gaps) * ops.cast(is_alike, "float32")
    gap = reach - ops.max(nearness, axis=1)
    has_gap = ops.cast((gap < reach) & (gap > _MIN_GAP_PSFS * width) & (amplitude > 0), "float32")
    neighbour = images.argmax(nearness)

    def is_empty() -> Tensor:
        view, x, z = (gather(each, tested) for each in (at.view, at.x, at.z))
        x, z = (ops.concatenate([each, (each + gather(each, neighbour)) / 2]) for each in (x, z))
        view = ops.concatenate([view, view])
        fit = JointFit.of(setup, subgrid, iq, view, x, z)
        chosen = ops.concatenate([ops.cast(amplitude > 0, "float32"), has_gap])
        own, between = ops.split(images.magnitude(fit.amplitudes(chosen)), 2)
        # Two that are each other's nearest have fitted one gap twice, and share its amplitude.
        is_mutual = ops.equal(gather(neighbour, neighbour), ops.arange(tested.shape[0]))
        between += ops.cast(is_mutual, "float32") * gather(between, neighbour)
        limit = _MAX_FILLED * ops.sqrt(own * gather(own, neighbour))
        return has_gap * ops.cast(between < limit, "float32")

    is_apart = if_so(ops.max(has_gap) > 0, is_empty, ops.zeros_like(has_gap))
    gap = ops.scatter(tested[:, None], gap * is_apart, at.x.shape)
    is_beyond = (ops.abs(aside) > gap[:, None] / 2) & (gap[:, None] > 0) & is_same_view
    are_two = is_beyond | ops.transpose(is_beyond)
    return Separation(ops.cast(gap > 0, "float32"), ops.cast(are_two, "float32"))
