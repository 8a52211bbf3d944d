"""How one indication, the row, stands to another, the column.

An artefact leaves or reaches the array along a real reflector's wavefront, at some later time.
"""

import functools

import numpy as np
from keras import ops

from keras_bclista.inspection.frame.features.candidates import (
    Beam,
    Candidates,
    Features,
    log_ratio,
    squashed,
)
from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import product
from keras_bclista.models.active_set.scene import Scene
from keras_bclista.operators.traced.gram import Complex
from keras_bclista.operators.traced.rays import Legs, RoundTrips
from keras_bclista.operators.traced.subgrid import Subgrid, mean_over_pairs
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup


def of_pairs(
    setup: Setup, subgrid: Subgrid, at: Candidates, beam: Beam, scene: Scene, sparse: Tensor
) -> Features:
    """`sparse` is the (view, z, x) magnitude of the sparse map."""
    wavelength = setup.wavelength
    cosine, sine = (each[:, None] for each in beam.along)
    dx = at.x[:, None] - at.x
    dz = at.z[:, None] - at.z
    level = log_ratio(at.amplitude, at.amplitude[:, None])

    # Counted from the top surface, a multiple takes twice as long and a shear leg 1.4 x.
    medium = setup.medium
    rate = setup.sampling.rate
    surface = rays.time_offset(setup) + 2 * medium.water_path / medium.couplant_velocity
    delays = (legs.delays for legs in at.wavefronts.trips)
    periods = (
        mean_over_pairs(at.wavefronts.powers, *delays) / rate - surface
    ) * setup.pulse.frequency
    periods = ops.maximum(periods, 1.0)

    fractions = np.linspace(0.25, 1, 4, dtype="float32")
    way = subgrid.place(
        at.x[:, None, None] - fractions * dx[..., None],
        at.z[:, None, None] - fractions * dz[..., None],
    )
    pixels = subgrid.pixel(at.view[:, None, None], *way)
    between = images.at(scene.magnitude, pixels)
    sparse_between = images.at(sparse, pixels)[..., :-1]
    weaker = ops.minimum(at.amplitude[:, None], at.amplitude)
    value = subgrid.iq(scene.iq, at.view, at.x, at.z, at.wavefronts.gradient)
    phase = ops.stack(value.masked(1 / value.magnitude()), axis=1)
    direction = ops.stack(beam.along, axis=1)
    overlaps = _overlaps(setup, subgrid, at)
    return overlaps | {
        "level": level,
        "lobe": ops.clip(level + log_ratio(overlaps["overlap"]), -2, 2),
        "behind": squashed((dx * cosine + dz * sine) / wavelength),
        "aside": squashed(ops.abs(dx * sine - dz * cosine) / beam.psf_width[:, None]),
        "lateral": squashed(ops.abs(dx) / wavelength),
        "below": squashed(dz / wavelength),
        "distance": squashed(2 * Complex(dx, dz).magnitude() / wavelength),
        "is_same_view": ops.cast(ops.equal(at.view[:, None], at.view), "float32"),
        "periods_later": squashed(periods[:, None] - periods),
        "times_as_late": ops.clip(periods[:, None] / periods, 0, 3.5),
        "saddle": log_ratio(ops.min(between[..., :-1], axis=2), weaker),
        "sparse_saddle": ops.maximum(log_ratio(ops.min(sparse_between, axis=2), weaker), -2),
        "level_at_other": log_ratio(between[..., -1], at.amplitude[:, None]),
        "phase_cosine": product(phase, phase, transpose_b=True),
        "beam_cosine": product(direction, direction, transpose_b=True),
    }


def _overlaps(setup: Setup, subgrid: Subgrid, at: Candidates) -> Features:
    """Of one-way wavefronts at the centre frequency, which ignores when they arrive."""

    def field(legs: Legs) -> Complex:
        gains = legs.gains / ops.sqrt(ops.sum(ops.square(legs.gains), 1, keepdims=True) + 1e-30)
        return Complex.turned_by(subgrid.turn * legs.delays - legs.phases).masked(gains)

    def fields(trips: RoundTrips) -> tuple[Complex, Complex]:
        back = field(trips.back)
        return back if trips.out is trips.back else field(trips.out), back

    own = fields(at.wavefronts.trips)

    def overlap(others: tuple[Complex, Complex]) -> list[Tensor]:
        """Out, back, and where the same elements fire and hear, each with the other."""
        sides = [(0, 0), (1, 1), *[(0, 1), (1, 0)] * (not setup.firings)]
        if own[0] is own[1]:
            return [own[0].inner(others[0]).magnitude()] * len(sides)
        return [own[row].inner(others[column]).magnitude() for row, column in sides]

    direct = by_any_path = overlap(own)
    for view in range(len(setup.views)) if len(setup.views) > 1 else []:
        pixels = subgrid.pixel(view, *subgrid.place(at.x, at.z))
        by_any_path = by_any_path + overlap(fields(subgrid.ray_table(pixels)))
    count = len(direct)
    heard = [each for place, each in enumerate(by_any_path) if place % count or not setup.firings]
    both_ways = [direct[side] * direct[side + 1] for side in range(0, count, 2)]
    return {
        "overlap": functools.reduce(ops.maximum, both_ways),
        "overlap_out": direct[0],
        "overlap_back": direct[1],
        "overlap_by_any_path": functools.reduce(ops.maximum, heard),
    }
