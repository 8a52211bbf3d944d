"""Images one frame after another with one model."""

from dataclasses import dataclass

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.imaging import peaks
from keras_bclista.imaging.tfm import TFM, analytic_traces
from keras_bclista.inspection.findings import indications
from keras_bclista.inspection.findings.indications import SPARSE, TFM_ONLY, Indication
from keras_bclista.inspection.survey import traces
from keras_bclista.inspection.survey.wall import Wall, find_wall, gate
from keras_bclista.models.arrays import EchoOperator, Solve


@dataclass(frozen=True)
class Frame:
    """A frame that is ready for the fit."""

    index: int
    position: np.ndarray
    gated: np.ndarray
    wall: Wall | None
    tfm: np.ndarray
    gated_tfm: np.ndarray
    energy: float
    num_clipped_traces: int
    num_lost_pairs: int


@dataclass(frozen=True)
class Findings:
    reflectivity: np.ndarray
    indications: list[Indication]
    explained: float
    num_behind_wall: int
    num_below_range: int


class Imager:
    def __init__(
        self,
        operator: EchoOperator,
        solve: Solve,
        wall_below: float | None,
        dynamic_range_db: float,
    ) -> None:
        self.setup = operator.setup
        self._operator, self._solve = operator, solve
        self._wall_below, self._dynamic_range_db = wall_below, dynamic_range_db
        self._tfm = TFM(self.setup)
        self._reach = traces.within_reach(self.setup)
        reached = np.flatnonzero(self._reach.any(axis=(1, 2)))
        self._span = slice(reached.min(initial=len(self._reach) - 1), reached.max(initial=0) + 1)

    def prepare(self, index: int, raw: np.ndarray, position: np.ndarray) -> Frame:
        setup, mask = self.setup, self.setup.pair_mask
        lost = mask & ~traces.recorded_pairs(raw)
        if 2 * lost.sum() > mask.sum():
            raise InputError(f"frame {index} has no signal in {lost.sum()} of {mask.sum()} A-scans")
        fmc = traces.without_offsets(raw) * mask
        wall = None if self._wall_below is None else find_wall(fmc, setup, self._wall_below)
        tfm = gated_tfm = self._tfm(fmc)
        clipped = traces.clipped_samples(raw) & self._reach
        if wall or setup.medium.water_path:
            passed = gate(setup, wall)
            fmc *= passed
            clipped &= passed > 0
            gated_tfm = self._tfm(fmc)
        in_band = analytic_traces(fmc[self._span].T, setup).real.T[self._reach[self._span]]
        return Frame(
            index=index,
            position=position,
            gated=fmc,
            wall=wall,
            tfm=tfm,
            gated_tfm=gated_tfm,
            energy=float(np.sum(np.square(in_band, dtype=float))),
            num_clipped_traces=int(clipped.any(axis=0).sum()),
            num_lost_pairs=int(np.triu(lost).sum()),
        )

    def image(self, frames: list[Frame]) -> list[Findings]:
        fmc = np.stack([frame.gated for frame in frames])
        backprojections = self._operator.backproject(fmc)
        maps = self._solve(fmc, backprojections)
        if not np.isfinite(maps).all():
            raise InputError("the model returned NaN or infinite values; try --model fista")
        images = self._operator.image(backprojections)
        floors = self._operator.noise_floors(backprojections, maps)
        return [self._findings(*parts) for parts in zip(frames, maps, images, floors, strict=True)]

    def _findings(
        self, frame: Frame, reflectivity: np.ndarray, image: np.ndarray, floor: float
    ) -> Findings:
        setup, span = self.setup, self._dynamic_range_db
        strength = self._operator.strength(reflectivity)
        everything = peaks.sparse_peaks(strength, image, setup, floor, np.inf)
        inside, behind = indications.split_at_wall(everything, frame.wall, setup)
        found = peaks.strongest_first(inside, floor, span)

        listed = reflectivity * indications.near(found + behind, setup)
        fitted = self._operator.fitted(listed[None])[0]
        by_tfm = peaks.envelope_peaks(frame.gated_tfm, setup, np.inf)
        candidates, _ = indications.split_at_wall(by_tfm, frame.wall, setup)
        candidates = peaks.strongest_first(candidates, 0, span)
        missed = indications.missed_by_fit(candidates, found, image, image - fitted, setup)

        # |y|^2 - |y - A x|^2 = 2 <x, A^T y> - <x, A^T A x>, with no need to make A x.
        gained = np.sum(self._operator.strength(listed) * (2.0 * image - fitted), dtype=float)
        gained *= self._operator.column_energy
        return Findings(
            reflectivity=reflectivity,
            indications=[
                indications.describe(
                    peak, found_by, frame.index, frame.gated_tfm, setup, frame.position
                )
                for found_by, group in [(SPARSE, found), (TFM_ONLY, missed)]
                for peak in group
            ],
            explained=float(np.clip(gained / frame.energy, 0, 1)) if frame.energy else 0.0,
            num_behind_wall=len(behind),
            num_below_range=len(inside) - len(found),
        )
