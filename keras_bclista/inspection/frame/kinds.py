"""Which kind of flaw a group of echoes is: the detector proposes one, and measurements decide."""

import enum
from typing import NamedTuple

import numpy as np
from keras import ops

from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.models.detector import KINDS
from keras_bclista.physics.setup import Setup

POINT, PLANAR, FROM_TOP, FROM_BACK, LOSS = map(float, range(len(KINDS)))
# Where the wall's image is gone, a pit and a hole look alike to the detector. Where more of it
# remains than this fraction, they do not.
_MAX_WALL_UNDER_A_PIT = 0.3


class Sizing(enum.IntEnum):
    """The measurement that gives a flaw its place and its size."""

    GAP = 0  # the surface over a gap in the wall
    HOLE = 1
    PAIR = 2
    SHORT_FACE = 3
    FOOT_AND_TIP = 4
    SPAN = 5  # of its face and its outermost echoes
    PEAK = 6


class Measured(NamedTuple):
    """Of one group. Lengths are in m."""

    proposed: Tensor  # the kind that the detector expects
    span: Tensor
    psf_width: Tensor
    breaks: Tensor  # the kind of a face with these ends: FROM_TOP, FROM_BACK or PLANAR
    has_wall: Tensor
    is_on_gap: Tensor  # in the wall's image
    wall_left: Tensor  # the fraction of that image in the gap
    is_hole: Tensor  # the best fit of a small flaw, as are the next two
    is_pair: Tensor
    is_short_face: Tensor
    is_extended: Tensor  # its face explains clearly more than a point does


def is_unresolved(setup: Setup, proposed: Tensor, span: Tensor, psf_width: Tensor) -> Tensor:
    """Each view sees its own side of a pore, so there a span within the PSF measures no crack."""
    shortest = ops.maximum(psf_width * float(setup.is_angled), setup.wavelength)
    return ops.equal(proposed, POINT) | (ops.equal(proposed, PLANAR) & (span < shortest))


def decide_kind(setup: Setup, seen: Measured) -> tuple[Tensor, Tensor]:
    """Its index in `KINDS`, and the `Sizing` that sizes it. The first line that holds decides."""
    proposed = seen.proposed
    is_loss = ops.equal(proposed, LOSS)
    is_gone = is_loss | (seen.wall_left < _MAX_WALL_UNDER_A_PIT)
    is_narrow = is_loss & seen.has_wall & (seen.span < 2 * seen.psf_width)
    is_breaking = ops.equal(proposed, FROM_TOP) | ops.equal(proposed, FROM_BACK)
    shown = ops.where(seen.is_extended, PLANAR, proposed)
    is_point = is_unresolved(setup, shown, seen.span, seen.psf_width)
    # Under a wedge, a corner and a tip place a crack better than the fit of its face does.
    has_corner = (seen.breaks > PLANAR) & ~is_loss & ~is_point & setup.is_angled
    lines = [
        (seen.is_on_gap & is_gone, LOSS, Sizing.GAP),
        (seen.is_hole, POINT, Sizing.HOLE),
        (seen.is_pair, POINT, Sizing.PAIR),
        (seen.is_short_face, PLANAR, Sizing.SHORT_FACE),
        (is_point | is_narrow, POINT, Sizing.PEAK),
        (is_loss, LOSS, Sizing.SPAN),
        (is_breaking, proposed, Sizing.FOOT_AND_TIP),
        (has_corner, seen.breaks, Sizing.FOOT_AND_TIP),
        (True, seen.breaks, Sizing.SPAN),
    ]
    holds, kinds, fits = zip(*lines, strict=True)
    holds, kinds = (
        ops.stack([ops.cast(each, "float32") for each in part]) for part in (holds, kinds)
    )
    first = images.argmax(holds * np.arange(len(lines), 0, -1, dtype="float32"))
    return gather(kinds, first), gather(np.array(fits, "int32"), first)
