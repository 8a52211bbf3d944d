"""Which of a frame's specular echoes, if any, is its back wall.

Plies, laminations and ring-down are flat too. A wall differs in being opaque: it is the deepest
surface that is no multiple of something before it. Echoes are compared without the beam's spread,
and tables of (echo, echo) say how the row stands to the column.
"""

from typing import NamedTuple

import numpy as np
from keras import ops

from keras_bclista.imaging.echoes import PULSE_WAVELENGTHS
from keras_bclista.inspection.frame.specular import SpecularEchoes
from keras_bclista.inspection.survey.specular import OVER_THE_NOISE
from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather

MAX_THICKNESS_ERROR = 0.15  # of a stated thickness or speed; more is another echo, or another metal
_MIN_COHERENCE = 0.15  # of the echoes' energy; a wall that is mostly shadowed still has so much
_MAX_TAIL_LEVEL = 0.2  # of an echo; its converted waves and its tail stay below
_AS_STRONG = 0.7  # of an echo; nothing that it causes elsewhere gets so far
_MAX_MULTIPLE_GAIN = 3.0  # over its source, which may be muted, clipped or defocused
_FLATTER = 1.25  # in focused amplitude; shadows can cost a wall so much against a point
_MIN_RISE = 2.0  # over the level before it; ring-down and grain do not rise


class Choice(NamedTuple):
    """(1,) each, but for the (subaperture,) `covered`, which is 0 where sound may pass it."""

    index: Tensor
    is_wall: Tensor
    is_doubted: Tensor  # it may as well be a ply or a flaw, and is left in the image
    is_ambiguous: Tensor  # it is taken for the wall, but something behind it is unexplained
    covered: Tensor


def find_wall(echoes: SpecularEchoes, least: float, greatest: float) -> Choice:
    """Between these depths, in wavelengths, a surface needs no proof that it is a wall."""
    depth = echoes.depth
    strength = echoes.as_surface * ops.sqrt(depth)
    local = echoes.by_subaperture * ops.sqrt(depth)[:, None]
    is_surface = _is_surface(echoes)
    multiples = _multiples(echoes, local, is_surface)
    is_original = is_surface & ~ops.any(multiples, axis=1)

    # What is heard behind the strongest surface, or beside it, shows that sound passes it.
    top = images.argmax(ops.where(is_original, strength, 0.0))
    of_top = gather(local, top)
    beside = ops.maximum(_widened(of_top[None]) / _AS_STRONG, _MAX_TAIL_LEVEL * ops.max(of_top))
    relative = strength / (gather(strength, top) + 1e-30)
    passes = ops.any(local > beside, axis=1) & (relative > _MAX_TAIL_LEVEL)
    passes |= (relative > _AS_STRONG) & (depth > gather(depth, top) + PULSE_WAVELENGTHS)
    is_candidate = is_original & (passes | (relative > 0.999))
    index = images.argmax(ops.where(is_candidate, depth, 0.0))

    own = gather(depth, index)
    relative = ops.maximum(echoes.as_surface, echoes.as_point) * ops.sqrt(depth)
    relative /= gather(relative, index) + 1e-30
    # Where a flaw above it echoes, its absence says nothing.
    is_above = (depth > PULSE_WAVELENGTHS) & (depth <= own) & (relative > _MAX_TAIL_LEVEL)
    is_present = local > _MAX_TAIL_LEVEL * ops.max(local, axis=1, keepdims=True)
    covered = ops.max(ops.cast(is_above[:, None] & is_present, "float32"), axis=0)
    is_narrow = (covered[0] + covered[-1] < 1) & (ops.mean(covered) <= 0.5)

    # A wall's own multiple proves it. Plies and ring-down come as like echoes at other depths.
    num_rivals = _num_rivals(depth, own, is_surface & ops.all(is_present, axis=1), relative)
    rings = (num_rivals > 0) | (own < 2 * PULSE_WAVELENGTHS)
    rings &= gather(echoes.rise, index) < _MIN_RISE
    has_multiple = ops.any(gather(multiples, index, axis=1))
    is_flatter = gather(echoes.as_surface - echoes.as_point, index) > 0
    # From its multiple on, the paths are too many to account for.
    is_explained = ops.any(multiples, axis=1) | (
        has_multiple & (depth > 2 * own - PULSE_WAVELENGTHS)
    )
    hides = _hides_an_echo(echoes, own, relative, is_surface, is_explained)
    is_proven = ops.where(has_multiple, is_flatter | ~hides, is_flatter & ~hides & ~rings)
    is_proven &= (own > PULSE_WAVELENGTHS) & (num_rivals < 2) & ~is_narrow
    is_expected = own > least * (1 - MAX_THICKNESS_ERROR)
    is_expected &= own < greatest * (1 + MAX_THICKNESS_ERROR)

    is_found = ops.any(is_candidate, keepdims=True)
    is_wall = is_found & (is_proven | is_expected)
    return Choice(index[None], is_wall, is_found & ~is_wall, is_wall & hides, covered)


def _is_surface(echoes: SpecularEchoes) -> Tensor:
    """Clearly flatter than a point; or about as flat, and rising out of what comes before.

    The flank of a round flaw off to one side is about as flat too, but steeper than any trial.
    """
    amplitude = echoes.as_surface
    is_flat = amplitude > _FLATTER * echoes.as_point
    is_about_as_flat = (_FLATTER * amplitude > echoes.as_point) & (ops.abs(echoes.mirror.tilt) < 1)
    is_flat |= is_about_as_flat & (echoes.rise > _MIN_RISE)
    is_flat &= ops.square(amplitude) > _MIN_COHERENCE * ops.square(echoes.rms)
    return is_flat & (amplitude > OVER_THE_NOISE * echoes.noise)


def _widened(local: Tensor) -> Tensor:
    """(echo, subaperture): an echo also reaches the parts of the array beside its own."""
    smooth = np.float32(images.averaging(local.shape[1], 1))
    return ops.maximum(local, ops.matmul(local, smooth.T))


def _multiples(echoes: SpecularEchoes, local: Tensor, is_surface: Tensor) -> Tensor:
    """Whether the row is the column, after one more trip to some surface: at the sum of both
    depths, not much stronger than either, and heard only where the column is."""
    depth = echoes.depth
    strength = ops.maximum(echoes.as_surface, echoes.as_point) * ops.sqrt(depth)
    could_cause = strength[:, None] < _MAX_MULTIPLE_GAIN * strength
    could_cause &= depth < depth[:, None] - 1
    # An uncorrected pulse delay counts once in each echo, and not once in each trip.
    early = depth[:, None] + depth - depth[:, None, None]
    fits = (early > -0.5) & (early < ops.clip(depth / 8, 0.75, PULSE_WAVELENGTHS))
    mirrors = could_cause & is_surface & (echoes.rise > 1)
    excess = ops.max(local[:, None] - _MAX_MULTIPLE_GAIN * _widened(local), axis=2)
    is_alike = excess < 2 * _MAX_TAIL_LEVEL * ops.max(local, axis=1, keepdims=True)
    return could_cause & is_alike & ops.any(fits & mirrors[:, None], axis=2)


def _num_rivals(depth: Tensor, own: Tensor, is_wide: Tensor, relative: Tensor) -> Tensor:
    """Surfaces that are as strong as the one at the depth `own`, and are none of its multiples."""
    order = depth / own
    is_rival = is_wide & (depth > PULSE_WAVELENGTHS) & (relative > _AS_STRONG)
    is_rival &= ops.abs(order - ops.maximum(ops.round(order), 1)) > MAX_THICKNESS_ERROR
    is_rival &= ops.abs(depth - own) > PULSE_WAVELENGTHS / 2
    return ops.sum(ops.cast(is_rival, "float32"))


def _hides_an_echo(
    echoes: SpecularEchoes, own: Tensor, relative: Tensor, is_surface: Tensor, is_explained: Tensor
) -> Tensor:
    """Behind the depth `own`. Whatever comes to a focus there must mirror a flaw before it, and
    whatever else is loud must be a multiple."""
    depth = echoes.depth
    flaws = ops.max(ops.where((depth < own) & ~is_surface, relative, 0.0))
    is_point = _AS_STRONG * echoes.as_point > _FLATTER * echoes.as_surface
    is_point &= relative > ops.maximum(_MAX_MULTIPLE_GAIN * flaws, _MAX_TAIL_LEVEL**2)
    is_heard = ops.maximum(echoes.as_surface, echoes.as_point) > 2 * OVER_THE_NOISE * echoes.noise
    is_behind = (depth > own + PULSE_WAVELENGTHS / 2) & echoes.is_under & ~is_explained
    is_loud = (relative > _AS_STRONG) & (echoes.as_surface > OVER_THE_NOISE * echoes.noise)
    return ops.any(
        is_behind & (is_loud | (is_point & is_heard & (depth > own + PULSE_WAVELENGTHS)))
    )
