"""Which peaks are listed, and the table that holds them."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB, MIN_SIGNIFICANCE
from keras_bclista.inspection.frame.features.candidates import Beam, Candidates, Features
from keras_bclista.inspection.frame.features.extractor import Observations
from keras_bclista.inspection.frame.grouping import Groups, grouped
from keras_bclista.inspection.frame.separation import separate
from keras_bclista.inspection.frame.table import BELOW_WALL_DB, COLUMNS, FAR_AWAY, HeldBack
from keras_bclista.inspection.frame.wall import Plane
from keras_bclista.layers import images
from keras_bclista.layers.base import TableLayer, Tensor
from keras_bclista.layers.compiled import gather
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup

_ON_A_SIDE_WAVELENGTHS = 0.5  # nearer, a flaw's echo merges with the side's
# For each of the detector's classes but the first.
_REASONS = np.array([HeldBack.ARTEFACT, HeldBack.GEOMETRY, HeldBack.IN_CLUTTER], "int32")


class Decisions(NamedTuple):
    """(candidate,) each."""

    reason: Tensor  # a `HeldBack`
    probability: Tensor
    groups: Groups
    is_apart: Tensor  # 1 for a reflector in a row

    @property
    def is_listed(self) -> Tensor:
        return ops.cast(ops.equal(self.reason, int(HeldBack.NO)), "float32")


def listing_floor(dynamic_range_db: float | None, plane: Plane) -> Tensor:
    """(1,): the amplitude at which the wall ends the list, or 0 if the strongest echo does."""
    return plane.amplitude * (0.0 if dynamic_range_db else 10 ** (-BELOW_WALL_DB / 20))


class Listing(TableLayer):
    """Input: the `Observations`, their `Candidates` with their `Beam`, and the detector's outputs.
    Output: `Decisions`.

    The detector decides within the scope: the region, the part, and the range of levels.
    """

    def __init__(
        self,
        setup: Setup,
        subgrid: Subgrid,
        dynamic_range_db: float | None,
        min_probability: float,
        min_significance: float,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.setup = setup
        self.subgrid = subgrid
        self.dynamic_range_db = dynamic_range_db
        self.min_probability = min_probability
        self.min_significance = min_significance
        left, right = np.clip((setup.part or Part()).span, -FAR_AWAY, FAR_AWAY).tolist()
        self.left = left + _ON_A_SIDE_WAVELENGTHS * setup.wavelength
        self.right = right - _ON_A_SIDE_WAVELENGTHS * setup.wavelength

    def call(
        self, seen: Observations, at: Candidates, beam: Beam, predicted: Features
    ) -> Decisions:
        evidence, outside = seen.evidence, ops.zeros_like(at.index)
        x = at.x + seen.along
        for is_so, why in [
            ((x < self.left) | (x > self.right), HeldBack.GEOMETRY),
            (at.own(evidence.is_on_edge) > 0, HeldBack.ON_EDGE),
            (at.is_used < 1, HeldBack.IN_CLUTTER),
            (at.own(evidence.is_covered) < 1, HeldBack.OUT_OF_VIEW),
            (at.own(seen.is_behind) > 0, HeldBack.BEHIND_WALL),
        ]:
            outside = ops.where(is_so, int(why), outside)
        in_scope = predicted["probability"] * ops.cast(ops.equal(outside, 0), "float32")
        is_noise = at.amplitude < self.min_significance * at.own(seen.levels.around)
        outside = ops.where(is_noise & ops.equal(outside, 0), int(HeldBack.IN_CLUTTER), outside)
        probability = ops.where(is_noise, 0.0, in_scope)
        is_likely = ops.cast(probability >= self.min_probability, "float32")
        is_apart, are_two = separate(self.setup, self.subgrid, at, beam, seen.scene.iq, is_likely)
        groups = grouped(probability, ops.sigmoid(predicted["link"]) * (1 - are_two), at.amplitude)
        of_flaw, amplitude = (
            gather(each, groups.leader) for each in (groups.probability, at.amplitude)
        )
        # A faint tip counts for its flaw if it is at least half as likely.
        is_flaw = (of_flaw >= self.min_probability) & (probability > of_flaw / 2)
        is_flaw |= (of_flaw >= self.min_probability) & (groups.probability > 0)

        floor = listing_floor(self.dynamic_range_db, seen.plane)
        fraction = 10 ** (-(self.dynamic_range_db or DYNAMIC_RANGE_DB) / 20)
        strongest = ops.max(amplitude * ops.cast(is_flaw, "float32"))
        floor = ops.where(floor > 0, floor, fraction * strongest)
        is_weak = amplitude < floor
        why_not = gather(_REASONS, images.argmax(predicted["class"][:, 1:]))
        reason = ops.where(is_flaw, ops.where(is_weak, int(HeldBack.BELOW_RANGE), 0), why_not)
        reason = ops.where(outside > 0, outside, reason)
        is_faint = (at.own(evidence.significance) < MIN_SIGNIFICANCE) | (at.amplitude < floor)
        is_clutter = is_faint & (
            ops.equal(reason, int(HeldBack.ON_EDGE)) | (reason >= int(HeldBack.GEOMETRY))
        )
        # A peak that only that rule rejects keeps its probability, for the outcome to weigh.
        probability = ops.where(at.amplitude < floor, probability, in_scope)
        reason = ops.where(is_clutter, int(HeldBack.IN_CLUTTER), reason)
        return Decisions(reason, probability, groups, is_apart)

    def table(
        self, seen: Observations, at: Candidates, decisions: Decisions, unit: Tensor
    ) -> Features:
        """`indications` (1, row, column), with the listed peaks before the rejected ones and each
        part strongest first; their `decisions`; and `num_indications` (1,)."""
        evidence, is_listed = seen.evidence, decisions.is_listed
        amplitude = at.amplitude * at.is_used
        rank = ops.where(is_listed > 0, amplitude, -1 / (amplitude + 1e-20))
        columns = [1e3 * at.x, 1e3 * at.z, amplitude * unit]
        columns += [at.own(evidence.significance), at.own(evidence.peaks.tfm_only)]
        columns += [decisions.reason, at.view, decisions.probability, decisions.groups.leader]
        rows = ops.stack([ops.cast(each, "float32") for each in columns], axis=1)
        rows = gather(
            ops.where(amplitude[:, None] > 0, rows, 0.0), ops.top_k(rank, rank.shape[0])[1]
        )
        # Exports have always had a row for every peak.
        rows = ops.pad(rows, [(0, int(np.prod(evidence.confirmed.shape)) - rank.shape[0]), (0, 0)])
        return {
            "indications": rows[None, :, : len(COLUMNS)],
            "decisions": rows[None, :, len(COLUMNS) :],
            "num_indications": ops.sum(ops.cast(is_listed, "int32"), keepdims=True),
        }
