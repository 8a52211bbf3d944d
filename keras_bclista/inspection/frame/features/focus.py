"""How the A-scans add up at an indication. An artefact's echo has another curvature."""

import numpy as np
from keras import ops

from keras_bclista.inspection.frame.features.candidates import (
    Beam,
    Candidates,
    Features,
    log_ratio,
)
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather, pick
from keras_bclista.operators.traced.gram import Complex

_DEFOCUS = (-2.4, -1.2, -0.5, 0.5, 1.2, 2.4)  # radians, at one deviation from the beam's axis
_DIRECTIONS = (-2.4, -1.6, -0.8, 0, 0.8, 1.6, 2.4)  # deviations from the beam's axis


def of_focus(at: Candidates, beam: Beam, analytic: Tensor, pairs: Tensor, turn: float) -> Features:
    """From (pair, time, 2) matched A-scans of (2, pair) firings and receivers."""
    arrivals, gains, phases = at.wavefronts.trips.of_pairs(pairs)
    samples = ops.clip(ops.round(arrivals), -1, analytic.shape[1])
    values = pick(ops.pad(analytic, [(0, 0), (1, 1), (0, 0)]), ops.cast(samples + 1, "int32"))
    echoes = Complex.of(values).times(Complex.turned_by(turn * (samples - arrivals) + phases))
    terms = echoes.masked(gains)  # (pair, candidate), which the image sums
    sizes, focused = terms.magnitude(), terms.summed(0).magnitude()
    out, back = (gather(ops.transpose(beam.aside[side]), pairs[side]) for side in (0, 1))

    by_pair = Complex(*(ops.transpose(each)[:, None] for each in terms))

    def sums(weights: Complex) -> Tensor:
        """(candidate, trial), from (candidate, trial, pair) weights."""
        return by_pair.times(weights).summed(2).magnitude()

    squares = ops.transpose(ops.square(out) + ops.square(back))[:, None]
    refocused = sums(Complex.turned_by(squares * np.array(_DEFOCUS, "float32")[:, None]))
    # A real reflector's echo depends only on the sum of both directions, whatever its shape.
    offsets = ops.transpose(out + back)[:, None] - np.array(_DIRECTIONS, "float32")[:, None]
    bins = ops.exp(-2 * ops.minimum(ops.square(offsets), 20))
    by_direction = by_pair.masked(bins).summed(2).magnitude()
    total = ops.sum(by_direction, axis=1) + 1e-20
    unphased = ops.sum(bins * ops.transpose(sizes)[:, None], axis=(1, 2)) + 1e-20
    shares, energy = by_direction / total[:, None], ops.sum(ops.square(sizes), axis=0)
    gains_by_defocus = ops.unstack(log_ratio(refocused, focused[:, None]), axis=1)

    def coherence(weights: Tensor) -> Tensor:
        coherent = terms.masked(weights).summed(0).magnitude()
        return coherent / (ops.sum(weights * sizes, axis=0) + 1e-20)

    is_close = ops.exp(-ops.minimum(ops.square(out - back), 20))
    return {
        "coherence": coherence(1.0),
        "coherence_of_close_pairs": coherence(is_close),
        "coherence_of_far_pairs": coherence(1 - is_close),
        "coherence_by_direction": total / unphased,
        "energy_of_close_pairs": ops.sum(is_close * ops.square(sizes), axis=0) / (energy + 1e-30),
        "evenness": ops.square(ops.sum(sizes, axis=0)) / (sizes.shape[0] * energy + 1e-30),
        "directivity": ops.max(shares, axis=1),
        "off_axis": ops.abs(ops.sum(shares * np.array(_DIRECTIONS, "float32"), axis=1)),
        **{f"defocus_{at}": gain for at, gain in zip(_DEFOCUS, gains_by_defocus, strict=True)},
    }
