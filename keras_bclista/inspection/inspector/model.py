"""The whole of one frame's inspection, as a Keras model."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_bclista.inspection.inspector import filters
from keras_bclista.inspection.inspector.evidence import Evidence
from keras_bclista.inspection.inspector.filters import TimeFilter
from keras_bclista.inspection.inspector.focused import FocusedSolver
from keras_bclista.inspection.inspector.listing import Judged, Listing
from keras_bclista.inspection.inspector.peaks import PeakReader, at
from keras_bclista.inspection.inspector.rays import Rays
from keras_bclista.inspection.inspector.table import COLUMNS, MOST_PEAKS
from keras_bclista.inspection.inspector.wall import THICKNESS_RANGE, Plane, WallEcho
from keras_bclista.inspection.survey.direct import groups, passed_share
from keras_bclista.inspection.survey.wall import WallSearch
from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import each_frame, foreign, gather, pick
from keras_bclista.layers.engines import (
    FactoredEngine,
    TiledEngine,
    Transposes,
    exact_engine,
    make_engine,
)
from keras_bclista.layers.engines.pairs import FactoredPairs, Pairs
from keras_bclista.models.base import SetupModel, is_sound
from keras_bclista.models.solver import Solver
from keras_bclista.physics import rays
from keras_bclista.physics.beam import visibility
from keras_bclista.physics.setup import Setup, stored_setup
from keras_bclista.physics.views import DIRECT_VIEW
from keras_bclista.physics.wall import mirror_echo

_BEYOND_DOUBT = 3.0  # over the speckle
_OF_THE_INCOHERENT = 0.7  # a stray wave's phase turns steadily, so it cancels better than noise
_LOBE_ERROR = 0.06
_TFM_MARGIN = 1.25
_LEAST_SHARE = 0.2
_FILTER_PERIODS = 6
_SWING_RANGE = (1e-30, 1e30)  # in any unit; beyond it, scaling a frame overflows float32


@keras.saving.register_keras_serializable("keras_bclista")
class Inspector(SetupModel):
    """From raw frames to indications. `build_inspector` makes one for a capture.

    `setup` is the solver's, but with the capture's own pulse, which is equalised to the
    solver's. `search` holds the surveyed wall, and `damping` the (group, time) weights of the
    direct waves. Indications reach `dynamic_range_db` below a frame's strongest; by default
    40 dB below its wall, or without a wall 30 dB below the strongest. A solver on the `coarse`
    engine is run only where the image holds something.

    Input: (batch, time, receiver, transmitter), in any unit and with any offset.
    Output: a dict, with the batch first in each entry. Several views are stacked along z.
        reflectivity: (z, x, channels), the sparse map.
        tfm: (z, x), the delay-and-sum envelope.
        image: (z, x, 2), the I/Q back-projection without the wall.
        indications: (peak, column), as in `table.COLUMNS`. The first `num_indications` are
            listed, strongest first; the others are held back, or all zero.
        wall_depth_mm, wall_slope, wall_amplitude: NaN where no wall is seen.
        explained: the share of the image's energy above the wall that the fit accounts for.
        num_lost_pairs: the pairs that recorded nothing.
    For a frame with a NaN or infinite sample, or with no signal in most of its pairs, all other
    values are NaN and `num_indications` is -1.
    """

    further_outputs = ("indications", "num_indications", "wall_depth_mm", "tfm")
    export_tolerance = 3e-2  # a rounding can move one pixel into the solver's work, or out of it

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
        self.takes_image = (
            isinstance(solver, Solver) and solver.takes_backprojection and solver.setup == model
        )
        engine = getattr(solver.operator, "inner", solver.operator) if self.takes_image else None
        if not isinstance(engine, FactoredEngine | TiledEngine):
            self.own_operator = make_engine(model, exact_engine(model), Transposes())
        self.by_view = (len(model.views), model.grid.num_z, model.grid.num_x)
        self.sensitivity = self.add_table(
            "sensitivity", rays.sensitivity(model).reshape(*self.by_view, 1)
        )
        self.visibility = self.add_table(
            "visibility", visibility(model) if model.is_angled else np.ones(self.by_view)
        )
        self.column_energy = rays.column_energy(model)
        folded = FactoredPairs if isinstance(self.operator, FactoredEngine) else Pairs
        self.pairs = folded(self.operator, _samples_needed(model, self.search), name="pairs")
        self.rays = Rays(model, name="rays")
        is_focused = self.takes_image and self.engine == "coarse" and not model.is_thinned
        self.focused = FocusedSolver(solver, self.rays) if is_focused else None

        rows = groups(model)
        weights = (
            np.ones((rows.max() + 1, model.fmc_shape[0]))
            if damping is None
            else np.asarray(damping)
        )
        self.damping = self.add_table("damping", weights.astype(float))
        self.groups = self.add_table("groups", rows[self.pairs.second, self.pairs.first])
        shares = [
            passed_share(each, weights, model.grid.z)
            / (passed_share(each, np.ones_like(weights), model.grid.z) + 1e-9)
            for each in map(model.in_view, model.views)
        ]
        self.share = self.add_table("share", np.clip(shares, _LEAST_SHARE, 1))
        self.equaliser = TimeFilter(filters.equaliser(self.setup.pulse, model.pulse, rate))
        self.sharpener = TimeFilter(filters.sharpener(model.pulse, rate))
        if wall := self.search.wall:
            self.wall = WallEcho(model.in_view(DIRECT_VIEW), wall, self.pairs, name="wall")
        self.evidence = Evidence(model, self.pairs, name="evidence")
        self.read_peaks = PeakReader(model, name="read_peaks")

    @property
    def operator(self) -> Any:
        if hasattr(self, "own_operator"):
            return self.own_operator
        return getattr(self.solver.operator, "inner", self.solver.operator)

    @property
    def listing(self) -> Listing:
        medium = self.setup.medium
        part = (
            (medium.water_path, medium.water_path + medium.thickness) if medium.thickness else None
        )
        return Listing(self.setup.wavelength, self.search.open_side, self.dynamic_range_db, part)

    def call(self, inputs: Tensor) -> dict[str, Tensor]:
        """Takes captures, or `{"traces": ...}` as `Pairs.fold` makes them."""
        if isinstance(inputs, Mapping):
            return each_frame(self._inspect, inputs["traces"])
        return each_frame(self._inspect, self.pairs.fold(self._checked(inputs, "fmc"), True))

    def compute_output_spec(self, inputs: Any) -> dict[str, keras.KerasTensor]:
        batch, image = keras.tree.flatten(inputs)[0].shape[0], self.setup.map_shape[:2]
        num_peaks = min(MOST_PEAKS, math.prod(self.by_view[1:]))
        shapes = {
            "reflectivity": self.setup.map_shape,
            "tfm": image,
            "image": (*image, 2),
            "indications": (len(self.setup.views) * num_peaks, len(COLUMNS)),
            **dict.fromkeys(["wall_depth_mm", "wall_slope", "wall_amplitude", "explained"], ()),
        }
        return {
            **{name: keras.KerasTensor((batch, *shape)) for name, shape in shapes.items()},
            "num_indications": keras.KerasTensor((batch,), "int32"),
            "num_lost_pairs": keras.KerasTensor((batch,), "int32"),
        }

    def served(self, batch: Tensor) -> dict[str, Tensor]:
        """Without the peaks that were held back, which a caller could take for flaws."""
        outputs = self.call(batch)
        table = outputs["indications"]
        held_back = table[..., COLUMNS.index("held_back"), None] > 0
        return {**outputs, "indications": ops.where(held_back, np.float32(0), table)}

    def described_outputs(self) -> dict[str, Any]:
        wall = self.search.wall
        return {"indication_columns": COLUMNS, "surveyed_wall_depth_mm": wall and 1e3 * wall.depth}

    def _inspect(self, raw: Tensor) -> dict[str, Tensor]:
        swing = ops.max(raw, axis=2) - ops.min(raw, axis=2)
        num_lost = ops.sum(ops.cast(swing <= 0, "int32"), axis=1)
        largest = ops.max(swing, axis=1)
        sound = is_sound(raw)[:, 0, 0, 0] & (2 * num_lost <= raw.shape[1])
        sound &= (largest > _SWING_RANGE[0]) & (largest < _SWING_RANGE[1])
        weight = ops.cast(sound, "float32")
        unit = _without_nan(largest * weight)
        unit = ops.where(unit > 0, unit, np.float32(1))  # keeps squares within float32 at any gain
        damping = gather(self.damping[:, : self.pairs.span[1]], self.groups)
        traces = raw[:, :, : self.pairs.span[1]] - ops.mean(raw, axis=2, keepdims=True)
        traces = _without_nan(traces * (damping * (weight / unit)))
        traces = self.equaliser(traces)[..., 0]
        sharp = self.sharpener(traces)[..., 0]
        plane = Plane(*[ops.zeros((1,), "float32")] * 3)
        if self.search.wall:
            plane = self.wall.find(sharp)
            traces = self.wall.remove(traces, plane)
        tfm, image = images.size(self._image(sharp)), self._image(traces)

        size, inside = images.size(image), self._above_wall(plane, 1)
        speckle = self.evidence.speckle(size, inside, 0.25)
        contrast = images.nearby_max(size / speckle, 1, 1)
        takes_raw = getattr(self.solver, "takes_raw_frames", False)
        maps = self._solve(
            raw / unit if takes_raw else traces, image, unit, contrast, speckle, plane
        )

        # Side lobes would count as clutter, so the echoes that are beyond doubt go first. The
        # rest of the map stays: it may be a fit to the clutter.
        padding = [(0, 0)] * 3 + [(0, 2 - maps.shape[-1])]
        sure = ops.pad(maps * ops.cast(contrast > _BEYOND_DOUBT, "float32")[..., None], padding)
        left = traces - self.pairs.forward(self.operator, self._stacked(sure)) * damping
        residual = images.size(self._image(left))
        judged = self._judge(maps, size, tfm, residual, left, inside, plane)

        energy, unexplained = (
            ops.sum(inside * ops.square(part))[None] for part in (size, residual)
        )
        of_wall = {
            "depth_mm": 1e3 * plane.depth,
            "slope": plane.slope,
            "amplitude": plane.echo * unit,
        }
        outputs = {
            "reflectivity": self._stacked(maps) * unit,
            "tfm": self._stacked(tfm) * unit,
            "image": self._stacked(image) * unit,
            **self.listing.table(judged, plane, unit),
            **{f"wall_{name}": _marked(value, plane.echo > 0) for name, value in of_wall.items()},
            "explained": ops.relu(energy - unexplained) / (energy + 1e-30),
        }
        marked = {name: _marked(values, sound) for name, values in outputs.items()}
        return {**marked, "num_lost_pairs": num_lost}

    def _image(self, traces: Tensor) -> Tensor:
        """The back-projection, in which a lone reflector reads the rms amplitude of its echoes."""
        image = self._unstacked(self.pairs.adjoint(self.operator, traces))
        return image / (self.sensitivity * self.column_energy)

    def _unstacked(self, maps: Tensor) -> Tensor:
        """Within a frame, the views take the batch's place."""
        return ops.reshape(maps, (*self.by_view, maps.shape[-1]))

    def _stacked(self, views: Tensor) -> Tensor:
        return ops.reshape(views, (1, *self.setup.map_shape[:2], *views.shape[3:]))

    def _above_wall(self, plane: Plane, wavelengths: float) -> Tensor:
        x, z = (
            ops.cast(axis[None], "float32")
            for axis in (self.setup.grid.x[None], self.setup.grid.z[:, None])
        )
        return 1 - ops.cast(self.listing.is_behind(plane, x, z, wavelengths), "float32")

    def _solve(
        self,
        traces: Tensor,
        image: Tensor,
        unit: Tensor,
        contrast: Tensor,
        speckle: Tensor,
        plane: Plane,
    ) -> Tensor:
        if self.focused:
            # An echo just out of view is solved too, or it would pile up on the view's edge.
            wanted = self._above_wall(plane, -1) * ops.cast(self.visibility > 0.5, "float32")
            least = 0.8 * self.listing.under_wall(plane)
            candidates = self.focused.candidates(images.size(image) * wanted, contrast, least)
            return (
                self.focused.solve(image, candidates, speckle, self._in_part()) / self.sensitivity
            )
        # The solver sees the capture's own units, as its threshold may be absolute.
        if self.takes_image:
            backprojection = self._stacked(image * (self.sensitivity * self.column_energy))
            maps = self.solver({"backprojection": backprojection * unit})
        elif isinstance(self.solver, Solver):
            maps = self.solver(self.pairs.unfold(traces) * unit)
        else:
            maps = foreign(self.solver, self.pairs.unfold(traces) * unit, self.setup.map_shape)
        return self._unstacked(maps) / unit

    def _in_part(self) -> Tensor:
        z, (top, bottom) = self.setup.grid.z[:, None], self.listing.part or (0, np.inf)
        return ops.cast(self.visibility >= 1, "float32") * ((z >= top) & (z <= bottom)).astype(
            "float32"
        )

    def _judge(
        self,
        maps: Tensor,
        size: Tensor,
        tfm: Tensor,
        residual: Tensor,
        left: Tensor,
        inside: Tensor,
        plane: Plane,
    ) -> Judged:
        clutter = self.evidence.speckle(residual, inside, 0.75)
        strength = images.size(maps * self.sensitivity)
        peaks = self.read_peaks(strength, size, residual, clutter, inside)
        incoherent = _OF_THE_INCOHERENT * self.evidence.incoherent(self.rays, left, peaks.pixel)
        level = ops.maximum(at(clutter, peaks), incoherent)
        # What the other reflectors' lobes put here is known only roughly.
        level = ops.maximum(level, _LOBE_ERROR * (at(size, peaks) - peaks.amplitude))
        if self.search.wall:
            level = ops.maximum(level, self.wall.leftover(size, plane, peaks))
        # Small fits to noise can add up, and taking the wall out leaves traces: TFM must agree.
        agreed = images.nearby_max(ops.minimum(size, _TFM_MARGIN * tfm), 1, 1)
        seen = ops.minimum(peaks.amplitude, at(agreed, peaks))
        share = pick(self.share, peaks.pixel // self.setup.grid.num_x)
        piled = at(self.evidence.piles(size), peaks)
        in_view = at(ops.cast(self.visibility >= 1, "float32"), peaks)
        peaks = peaks._replace(amplitude=peaks.amplitude / share)
        return Judged(peaks, seen / share, seen / (level + 1e-12), piled, in_view)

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


def _without_nan(values: Tensor) -> Tensor:
    """Places are worked out from the samples, and a NaN is no place to gather from. On any other
    condition, the ONNX converter writes `where` as products, which keep the NaN."""
    return ops.where(ops.isnan(values), np.float32(0), values)


def _marked(values: Tensor, sound: Tensor) -> Tensor:
    mark = np.int32(-1) if keras.backend.is_int_dtype(values.dtype) else np.float32(np.nan)
    return ops.where(ops.reshape(sound, (-1,) + (1,) * (len(values.shape) - 1)), values, mark)


def _samples_needed(setup: Setup, search: WallSearch) -> int:
    """Up to the last echo of the region or of the wall, wherever it may move."""
    surface, half = setup.medium.water_path, setup.probe.aperture / 2
    corners = setup.grid.x[[0, -1]], setup.grid.z[[0, -1], None]
    routes = [rays.route(setup, *corners, view) for view in setup.views]
    last = max(np.max(legs.out_time.max(-1) + legs.back_time.max(-1)) for legs in routes)
    if wall := search.wall:
        firings, receivers = setup.distinct_pairs
        deepest = surface + THICKNESS_RANGE[1] * (wall.depth - surface) + abs(wall.slope) * half
        last = max(last, mirror_echo(setup, firings, receivers, deepest)[0].max())
    needed = math.ceil((last + _FILTER_PERIODS / setup.pulse.frequency) * setup.sampling.rate)
    return int(np.clip(needed, 1, setup.sampling.num_samples))
