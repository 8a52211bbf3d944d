"""The whole of one frame's inspection, as a Keras model."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB
from keras_bclista.inspection.inspector import filters, images
from keras_bclista.inspection.inspector.evidence import Evidence
from keras_bclista.inspection.inspector.filters import TimeFilter
from keras_bclista.inspection.inspector.pairs import Pairs
from keras_bclista.inspection.inspector.peaks import PeakReader, Peaks, at
from keras_bclista.inspection.inspector.table import (
    BELOW_WALL_DB,
    BLIND_WAVELENGTHS,
    LEAST_SIGNIFICANCE,
    HeldBack,
)
from keras_bclista.inspection.inspector.wall import Plane, WallEcho
from keras_bclista.inspection.survey.direct import passed_share
from keras_bclista.inspection.survey.wall import WallSearch
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import foreign, gather, pick
from keras_bclista.layers.engines import Transposes, make_engine
from keras_bclista.models.base import SetupModel, is_sound
from keras_bclista.models.solver import Solver
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup, stored_setup

_BEYOND_DOUBT = 3.0
_OF_THE_INCOHERENT = 0.7  # a stray wave's phase turns steadily, so it cancels better than noise
_LOBE_ERROR = 0.06
_TFM_MARGIN = 1.25
_LEAST_SHARE = 0.2
_NOT_WORTH_A_ROW = -1  # too weak to list, and held back for another reason besides


@keras.saving.register_keras_serializable("keras_bclista")
class Inspector(SetupModel):
    """From raw frames to indications. `build_inspector` makes one for a capture.

    `setup` is the solver's, but with the capture's own pulse, which is equalised to the
    solver's. `search` holds the surveyed wall, and `damping` the (spacing, time) weights of the
    direct waves. Indications reach `dynamic_range_db` below a frame's strongest; by default
    40 dB below its wall, or without a wall 30 dB below the strongest.

    Input: (batch, time, receiver, transmitter), in any unit and with any offset.
    Output: a dict, with the batch first in each entry.
        reflectivity: (z, x, channels), the sparse map.
        tfm: (z, x), the delay-and-sum envelope.
        image: (z, x, 2), the I/Q back-projection without the wall.
        indications: (peak, column), as in `table.COLUMNS`. The first `num_indications` are
            listed, strongest first; the others are held back, or all zero.
        wall_depth_mm, wall_slope, wall_amplitude: NaN where no wall is seen.
        explained: the share of the image's energy above the wall that the fit accounts for.
        num_lost_pairs: the pairs that recorded nothing.
    For a frame with a NaN or infinite sample, all values are NaN and all counts -1.
    """

    def __init__(
        self,
        solver: Any,
        setup: Setup | None = None,
        search: WallSearch | None = None,
        damping: ArrayLike | None = None,
        dynamic_range_db: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(setup or solver.setup, getattr(solver, "engine", "auto"), **kwargs)
        self.solver, self.search = solver, search or WallSearch()
        self.dynamic_range_db = dynamic_range_db
        model, rate = solver.setup.replace(quadrature=True), self.setup.sampling.rate
        self.shares_engine = (
            isinstance(solver, Solver) and solver.takes_backprojection and solver.setup == model
        )
        if not self.shares_engine:
            self.own_operator = make_engine(model, "factored", Transposes())
        sensitivity = rays.sensitivity(model)[..., None]
        self.sensitivity = self.add_table("sensitivity", sensitivity)
        self.column_energy = rays.column_energy(model)

        self.pairs = Pairs(model, name="pairs")
        weights = np.ones(model.fmc_shape[1::-1]) if damping is None else np.asarray(damping)
        self.damping = self.add_table("damping", weights.astype(float))
        self.spacings = self.add_table("spacings", self.pairs.second - self.pairs.first)
        undamped = passed_share(model, np.ones_like(weights), model.grid.z) + 1e-9
        share = passed_share(model, weights, model.grid.z) / undamped
        self.share = self.add_table("share", np.clip(share, _LEAST_SHARE, 1))
        self.equaliser = TimeFilter(filters.equaliser(self.setup.pulse, model.pulse, rate))
        self.sharpener = TimeFilter(filters.sharpener(model.pulse, rate))
        if wall := self.search.wall:
            self.wall = WallEcho(model, wall, self.pairs, name="wall")
        self.evidence = Evidence(model, self.pairs, name="evidence")
        self.read_peaks = PeakReader(model, name="read_peaks")

    @property
    def operator(self) -> Any:
        return self.solver.operator if self.shares_engine else self.own_operator

    def call(self, fmc: Tensor) -> dict[str, Tensor]:
        raw = self.pairs.fold(self._checked(fmc, "fmc"))
        # Times are worked out from the samples, and a NaN is no place to gather from.
        sound = is_sound(raw)[:, 0, 0, 0]
        outputs = self._inspect(ops.where(sound[:, None, None], raw, ops.zeros_like(raw)))
        return {name: _marked(values, sound) for name, values in outputs.items()}

    def _inspect(self, raw: Tensor) -> dict[str, Tensor]:
        swing = ops.max(raw, axis=2) - ops.min(raw, axis=2)
        unit = ops.max(swing, axis=1)
        unit = ops.where(unit > 0, unit, 1.0)  # keeps squares within float32 at any gain
        traces = (raw - ops.mean(raw, axis=2, keepdims=True)) / unit[:, None, None]
        damping = gather(self.damping, self.spacings)
        traces = self.equaliser(traces * damping)[..., 0]
        sharp = self.sharpener(traces)[..., 0]
        tfm = images.size(self._image(sharp))

        plane = Plane(*[ops.zeros_like(unit)] * 3)
        if self.search.wall:
            plane = self.wall.find(sharp)
            traces = self.wall.remove(traces, plane)
        image = self._image(traces)
        maps = self._solve(traces, image, unit)

        # Side lobes would count as clutter, so the echoes that are beyond doubt go first. The
        # rest of the map stays: it may be a fit to the clutter.
        size, inside = images.size(image), self._above_wall(plane)
        certain = (
            images.nearby_max(size / self.evidence.speckle(size, inside, 0.25), 1, 1)
            > _BEYOND_DOUBT
        )
        padding = [(0, 0)] * 3 + [(0, 2 - maps.shape[-1])]
        fitted = self.operator.forward(ops.pad(ops.where(certain[..., None], maps, 0.0), padding))
        left = traces - self.pairs.fold(fitted) * damping
        residual = images.size(self._image(left))

        clutter = self.evidence.speckle(residual, inside, 0.75)
        peaks = self.read_peaks(images.size(maps * self.sensitivity), size, residual, clutter)
        incoherent = _OF_THE_INCOHERENT * self.evidence.incoherent(left, peaks.pixel)
        level = ops.maximum(at(clutter, peaks), incoherent)
        # What the other reflectors' lobes put here is known only roughly.
        level = ops.maximum(level, _LOBE_ERROR * (at(size, peaks) - peaks.amplitude))
        if self.search.wall:
            level = ops.maximum(level, self.wall.leftover(size, plane, peaks))
        # Small fits to noise can add up, and taking the wall out leaves traces: TFM must agree.
        agreed = images.nearby_max(ops.minimum(size, _TFM_MARGIN * tfm), 1, 1)
        seen = ops.minimum(peaks.amplitude, at(agreed, peaks))
        row = peaks.pixel // self.setup.grid.num_x
        significance, share = seen / (level + 1e-12), gather(self.share, row)
        peaks = peaks._replace(amplitude=peaks.amplitude / share)
        piled = at(self.evidence.piles(size), peaks)
        held_back = self._held_back(peaks, seen / share, significance, piled, plane)

        energy, unexplained = (
            ops.sum(inside * ops.square(part), axis=(1, 2)) for part in (size, residual)
        )
        wall_amplitude = plane.echo * unit
        of_wall = {"depth_mm": 1e3 * plane.depth, "slope": plane.slope, "amplitude": wall_amplitude}
        return {
            "reflectivity": maps * unit[:, None, None, None],
            "tfm": tfm * unit[:, None, None],
            "image": image * unit[:, None, None, None],
            **_table(peaks, significance, held_back, unit),
            **{f"wall_{name}": ops.where(plane.echo > 0, v, np.nan) for name, v in of_wall.items()},
            "explained": ops.relu(energy - unexplained) / (energy + 1e-30),
            "num_lost_pairs": ops.sum(ops.cast(swing <= 0, "int32"), axis=1),
        }

    def _image(self, traces: Tensor) -> Tensor:
        """The back-projection, in which a lone reflector reads the rms amplitude of its echoes."""
        backprojection = self.operator.adjoint(self.pairs.unfold(traces))
        return backprojection / (self.sensitivity * self.column_energy)

    def _above_wall(self, plane: Plane) -> Tensor:
        grid, (depth, slope, echo) = self.setup.grid, (value[:, None, None] for value in plane)
        height = depth + slope * grid.x.astype("float32") - grid.z[:, None].astype("float32")
        return ops.cast((echo <= 0) | (height > self.setup.wavelength / 2), "float32")

    def _solve(self, traces: Tensor, image: Tensor, unit: Tensor) -> Tensor:
        """The solver sees the capture's own units, as its threshold may be absolute."""
        unit = unit[:, None, None, None]
        if self.shares_engine:
            backprojection = image * (self.sensitivity * self.column_energy)
            return self.solver({"backprojection": backprojection * unit}) / unit
        fmc = self.pairs.unfold(traces) * unit
        if isinstance(self.solver, Solver):
            return self.solver(fmc) / unit
        return foreign(self.solver, fmc, self.setup.map_shape) / unit

    def _held_back(
        self, peaks: Peaks, seen: Tensor, significance: Tensor, piled: Tensor, plane: Plane
    ) -> Tensor:
        depth, slope, echo = (value[:, None] for value in plane)
        height = depth + slope * peaks.x - peaks.z
        behind = (echo > 0) & (height < BLIND_WAVELENGTHS * self.setup.wavelength)
        if self.search.open_side:
            side, edge = self.search.open_side
            behind &= side * (peaks.x - edge) < 0
        reason = ops.where(piled > 0, int(HeldBack.ON_EDGE), int(HeldBack.NO))
        reason = ops.where(significance > LEAST_SIGNIFICANCE, reason, int(HeldBack.IN_CLUTTER))
        reason = ops.where(behind, int(HeldBack.BEHIND_WALL), reason)

        sound = ops.equal(reason, int(HeldBack.NO))
        strongest = ops.max(ops.where(sound, peaks.amplitude, 0.0), axis=1, keepdims=True)
        share = 10 ** (-(self.dynamic_range_db or DYNAMIC_RANGE_DB) / 20)
        too_weak = peaks.amplitude < share * strongest
        if self.dynamic_range_db is None:
            too_weak = ops.where(echo > 0, seen < echo * 10 ** (-BELOW_WALL_DB / 20), too_weak)
        weak_reason = ops.where(sound, int(HeldBack.BELOW_RANGE), _NOT_WORTH_A_ROW)
        return ops.where(too_weak, weak_reason, reason)

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        del config["engine"]
        return {
            **config,
            "solver": keras.saving.serialize_keras_object(self.solver),
            "search": self.search.model_dump(mode="json"),
            "damping": self.damping.numpy().tolist(),
            "dynamic_range_db": self.dynamic_range_db,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Inspector":
        readers: dict[str, Callable[[Any], Any]] = {
            "solver": keras.saving.deserialize_keras_object,
            "setup": stored_setup,
            "search": WallSearch.model_validate,
        }
        return cls(**{**config, **{name: read(config[name]) for name, read in readers.items()}})


def _marked(values: Tensor, sound: Tensor) -> Tensor:
    mark = np.int32(-1) if keras.backend.is_int_dtype(values.dtype) else np.float32(np.nan)
    return ops.where(ops.reshape(sound, (-1,) + (1,) * (len(values.shape) - 1)), values, mark)


def _table(
    peaks: Peaks, significance: Tensor, held_back: Tensor, unit: Tensor
) -> dict[str, Tensor]:
    """The listed peaks first, and each part strongest first."""
    exists = (peaks.amplitude > 0) & ops.not_equal(held_back, _NOT_WORTH_A_ROW)
    listed = exists & ops.equal(held_back, int(HeldBack.NO))
    key = ops.where(listed, peaks.amplitude, -1 / (ops.where(exists, peaks.amplitude, 0.0) + 1e-20))
    columns = [1e3 * peaks.x, 1e3 * peaks.z, peaks.amplitude * unit[:, None], significance]
    columns += [ops.cast(flag, "float32") for flag in (peaks.tfm_only, held_back)]
    rows = ops.where(exists[..., None], ops.stack(columns, axis=-1), 0.0)
    return {
        "indications": pick(rows, ops.top_k(key, key.shape[1])[1]),
        "num_indications": ops.sum(ops.cast(listed, "int32"), axis=1),
    }
