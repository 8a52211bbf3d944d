"""The whole of one frame's inspection, as a Keras model."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_bclista.errors import InputError
from keras_bclista.imaging.direct import groups
from keras_bclista.inspection.frame.clutter import ClutterLevel
from keras_bclista.inspection.frame.conditioning import AScans, Conditioner
from keras_bclista.inspection.frame.decision import DetectorChoice, FrozenDetector
from keras_bclista.inspection.frame.features.extractor import FeatureExtractor, Observations
from keras_bclista.inspection.frame.features.place import Surfaces
from keras_bclista.inspection.frame.flaws import FlawTable
from keras_bclista.inspection.frame.listing import Listing
from keras_bclista.inspection.frame.peaks import PeakFinder
from keras_bclista.inspection.frame.region import Region
from keras_bclista.inspection.frame.significance import Levels, Significance
from keras_bclista.inspection.frame.sizing import Detections
from keras_bclista.inspection.frame.stray_waves import StrayWaveLevel
from keras_bclista.inspection.frame.table import (
    BLIND_WAVELENGTHS,
    COLUMNS,
    FLAW_COLUMNS,
    MAX_CANDIDATES,
    MIN_PROBABILITY,
)
from keras_bclista.inspection.frame.tfm import TFMImage
from keras_bclista.inspection.frame.wall import MAX_THICKENING, BackWall, Plane
from keras_bclista.inspection.frame.whole_grid import WholeGridSolver, takes_image
from keras_bclista.inspection.survey.wall import WallSearch
from keras_bclista.layers import images
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import each_frame
from keras_bclista.models.active_set.scene import Scene
from keras_bclista.models.active_set.solver import ActiveSetSolver
from keras_bclista.models.base import SetupModel
from keras_bclista.models.detector import KINDS
from keras_bclista.models.solver import Solver
from keras_bclista.operators import (
    NO_ENGINE,
    FactoredEngine,
    TiledEngine,
    Transposes,
    exact_engine,
    make_engine,
)
from keras_bclista.operators.pairs import FactoredPairs, Pairs
from keras_bclista.operators.traced import beamformers
from keras_bclista.operators.traced.rays import RayTable
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup, stored_setup
from keras_bclista.physics.shapes import (
    require_batch,
)
from keras_bclista.physics.views import DIRECT_VIEW
from keras_bclista.physics.wall import mirror_echo
from keras_bclista.simulation.trial_frames import trial_frames

_FILTER_PERIODS = 6  # of the A-scans that are kept beyond the last echo
# Of the mean that gives the clutter: before the fit it must hardly notice the flaws.
_EXPONENT_BEFORE, _EXPONENT_AFTER = 0.25, 0.75


@keras.saving.register_keras_serializable("keras_bclista")
class Inspector(SetupModel):
    """From raw frames to images and sized flaws. `build_inspector` makes one for a capture.

    For a frame with a NaN or infinite sample, or with no signal in most of its pairs, the counts of
    indications and flaws are -1, and all other values are NaN.

    Args:
        solver: A `BCLISTA`, a `BCFISTA` or an export. On the `coarse` engine, or on none, it is run
            only where the image holds something.
        setup: The solver's, but with the capture's own pulse, which is equalised to the solver's.
        search: The back wall, as the survey found it.
        damping: (group, time), the weights that mute the direct waves.
        dynamic_range_db: How far below a frame's strongest flaw the list reaches. By default it
            reaches 40 dB below the back wall's echo, or without one 30 dB below the strongest.
        detector: A `FlawDetector`, its preset or its file. The default is `flaw_detector`.
        min_probability: From which a flaw is listed.

    Input:
        (batch, time, receiver, transmitter or firing), in any unit and with any offset.

    Output:
        A dict, with the batch first in each entry. Several views are stacked along z.

        - `reflectivity`: (z, x, channel), the sparse map.
        - `tfm`: (z, x), the TFM envelope.
        - `image`: (z, x, 2), the I/Q back-projection without the back wall.
        - `indications`: (peak, column), as in `table.COLUMNS`. The first `num_indications` are
          listed, strongest first; the others are rejected, or all zero.
        - `decisions`: (peak, 2), each one's probability to be a flaw's echo, and its group.
        - `flaws`: (row, column), as in `table.FLAW_COLUMNS`: `num_flaws` rows, and then zeros.
        - `wall_depth_mm`, `wall_slope`, `wall_amplitude`: NaN where no back wall is seen.
        - `wall_coupling`: the wall's echo under the eighth of the array that hears it worst, over
          that under the best.
        - `explained`: the fraction of the image's energy above the wall that the fit explains.
        - `num_lost_pairs`: the pairs that recorded nothing.
    """

    further_outputs = ("indications", "num_indications", "wall_depth_mm", "tfm")
    flaw_outputs = ("flaws", "num_flaws")
    table_columns = MappingProxyType({"indications": COLUMNS, "flaws": FLAW_COLUMNS})
    export_tolerance = 3e-2  # a rounding can move one pixel into the solver's work, or out of it

    def __init__(
        self,
        solver: Any,
        setup: Setup | None = None,
        search: WallSearch | None = None,
        damping: ArrayLike | None = None,
        dynamic_range_db: float | None = None,
        detector: DetectorChoice | dict[str, Any] = None,
        min_probability: float = MIN_PROBABILITY,
        **kwargs: Any,
    ) -> None:
        if getattr(solver, "learn", ()):
            solver = solver.bound_to(solver.learned_setup())
        super().__init__(setup or solver.setup, getattr(solver, "engine", "auto"), **kwargs)
        self.solver, self.search = solver, search or WallSearch()
        if not 0 < min_probability < 1:
            raise InputError(f"`min_probability` must be between 0 and 1, not {min_probability}")
        self.dynamic_range_db, self.min_probability = dynamic_range_db, min_probability
        self.detect = FrozenDetector(detector)
        self.supports_jit = isinstance(solver, Solver)  # XLA cannot call into another runtime
        model = solver.setup.replace(quadrature=True)
        everywhere = np.ones((groups(model).max() + 1, model.fmc_shape[0]))
        self.muting = np.asarray(everywhere if damping is None else damping, np.float32)
        is_active_set = takes_image(solver) and self.engine in ("coarse", NO_ENGINE)
        num_samples = _samples_needed(model, self.search)

        engine = getattr(solver.operator, "inner", solver.operator) if takes_image(solver) else None
        if not isinstance(engine, FactoredEngine | TiledEngine):
            needs_engine = model.scattering or beamformers.pays_for_tables(model)
            name = "coarse" if needs_engine else NO_ENGINE
            name = name if is_active_set else exact_engine(model)
            engine = self.own_operator = make_engine(model, name, Transposes())
        folded = FactoredPairs if isinstance(engine, FactoredEngine) else Pairs
        self.pairs = pairs = folded(engine, num_samples)
        # The pass applies a scattering pattern, which hardly changes the PSF that the rays give.
        self.ray_table = ray_table = RayTable(model.replace(scattering=()))
        self.sensitivity = self.add_table("sensitivity", rays.sensitivity(model)[..., None])

        self.condition = Conditioner(model, self.setup.pulse, self.muting, num_samples)
        if wall := self.search.wall:
            self.back_wall = BackWall(model.in_view(DIRECT_VIEW), wall, num_samples)
        self.beamform = beamformers.beamformer(model, pairs, ray_table)
        self.make_tfm = TFMImage(model, pairs, ray_table, wall.curvature if wall else 0.0)
        self.region = Region(model, self.search)
        self.clutter_level = ClutterLevel(model)
        self.solve = (
            ActiveSetSolver(model, solver.on_image, solver.overlap, ray_table)
            if is_active_set
            else WholeGridSolver(model, solver, pairs, self._image_of_muted)
        )
        self.find_peaks = PeakFinder(model)
        self.stray_wave_level = StrayWaveLevel(model, ray_table)
        self.weigh = Significance(model, self.muting)
        self.subgrid = Subgrid(model, ray_table)
        surfaces = Surfaces(model, wall.curvature if wall else 0.0)
        sampled = self.stray_wave_level.elements.numpy()
        self.extract = FeatureExtractor(model, self.subgrid, surfaces, sampled)
        self.listing = Listing(model, dynamic_range_db, min_probability)
        self.size_flaws = FlawTable(model, self.subgrid, surfaces)

    @property
    def operator(self) -> Any:
        return self.pairs.engine()

    def call(self, inputs: Tensor) -> dict[str, Tensor]:
        """Takes captures, or one frame's `traces` as `Pairs.fold` makes them, in a dict. There
        `along` may say how far the array has moved along the part's x, in m."""
        if isinstance(inputs, Mapping):
            shape = len(self.pairs.first), self.setup.sampling.num_samples
            require_batch(inputs.get("traces"), "traces", "pair, time", shape)
            inspect = functools.partial(self._inspect, along=inputs.get("along", 0.0))
            return each_frame(inspect, inputs["traces"])
        return each_frame(self._inspect, self.pairs.fold(self._checked(inputs, "fmc"), True))

    def compute_output_spec(self, inputs: Any) -> dict[str, keras.KerasTensor]:
        batch, image = keras.tree.flatten(inputs)[0].shape[0], self.setup.map_shape[:2]
        num_peaks = len(self.setup.views) * self.find_peaks.read.num_peaks
        shapes = {
            "reflectivity": self.setup.map_shape,
            "tfm": image,
            "image": (*image, 2),
            "indications": (num_peaks, len(COLUMNS)),
            "decisions": (num_peaks, 2),
            "flaws": (2 * min(num_peaks, MAX_CANDIDATES), len(FLAW_COLUMNS)),
            **dict.fromkeys(["wall_depth_mm", "wall_slope", "wall_amplitude", "wall_coupling"], ()),
            "explained": (),
        }
        return {
            **{name: keras.KerasTensor((batch, *shape)) for name, shape in shapes.items()},
            "num_indications": keras.KerasTensor((batch,), "int32"),
            "num_flaws": keras.KerasTensor((batch,), "int32"),
            "num_lost_pairs": keras.KerasTensor((batch,), "int32"),
        }

    def served(self, batch: Tensor, names: Collection[str] | None = None) -> dict[str, Tensor]:
        """Without the peaks that were rejected, which a caller could take for flaws."""
        traces = self.pairs.fold(self._checked(batch, "fmc"), True)
        outputs = each_frame(functools.partial(self._inspect, names=names), traces)
        if "indications" not in outputs:
            return outputs
        table = outputs["indications"]
        held_back = table[..., COLUMNS.index("held_back"), None] > 0
        return {**outputs, "indications": ops.where(held_back, np.float32(0), table)}

    def deciding(self, **changes: Any) -> "Inspector":
        """With another `detector`, `min_probability` or `dynamic_range_db`."""
        config = self.get_config()
        kept = {name: config[name] for name in ("detector", "min_probability", "dynamic_range_db")}
        return Inspector(self.solver, self.setup, self.search, self.muting, **kept | changes)

    def trial_batch(self) -> np.ndarray:
        return trial_frames(self.setup, self.search.wall, self.muting)

    def described_outputs(self) -> dict[str, Any]:
        wall = self.search.wall
        return {
            "indication_columns": COLUMNS,
            "flaw_columns": FLAW_COLUMNS,
            "flaw_kinds": KINDS,
            "surveyed_wall_depth_mm": wall and 1e3 * wall.depth,
        }

    def features(self, fmc: Tensor) -> dict[str, Any]:
        """What the detector sees of a batch of one frame, and where each candidate lies."""
        seen, scans = self._observe(self.pairs.fold(fmc, True), 0.0)
        at, _, features, of_pairs = self.extract(seen)
        return {
            "features": features,
            "pair_features": of_pairs,
            "is_used": at.is_used,
            "x": at.x,
            "z": at.z,
            "pixel": self.subgrid.pixel(at.view, *self.subgrid.place(at.x, at.z)),
            "amplitude": at.amplitude * scans.unit,
            "image": seen.scene.iq * scans.unit,
            "in_part": seen.scene.masks.in_part * seen.scene.masks.listed,
            "wall_amplitude": seen.plane.amplitude * scans.unit,
        }

    def _inspect(
        self, raw: Tensor, along: Tensor = 0.0, names: Collection[str] | None = None
    ) -> dict[str, Tensor]:
        """For one frame of (1, pair, time) A-scans. It stops once it has the outputs `names`."""
        seen, scans = self._observe(raw, along)
        outputs = self._images_and_wall(seen, scans.unit)
        if not (names and outputs.keys() >= {*names}):
            at, beam, features, of_pairs = self.extract(seen)
            predicted = self.detect(features, of_pairs, at.is_used)
            verdicts = self.listing(seen, at, predicted)
            outputs |= self.listing.table(seen, at, verdicts, scans.unit)
        if not (names and outputs.keys() >= {*names}):
            kinds, significance = ops.softmax(predicted["kind"]), at.own(seen.evidence.significance)
            surfaces = self.extract.surfaces(seen.plane, at.x)
            detections = Detections(
                at, beam, verdicts.groups, kinds, verdicts.is_listed, significance, surfaces
            )
            outputs |= self.size_flaws(detections, seen.scene.iq, seen.plane, scans.unit)
        marked = {name: _marked(values, scans.is_usable) for name, values in outputs.items()}
        return {**marked, "num_lost_pairs": scans.num_lost}

    def _observe(self, raw: Tensor, along: Tensor) -> tuple[Observations, AScans]:
        """From the A-scans to the peaks, with their evidence."""
        scans, wall = self.condition(raw), None
        if self.search.wall:
            traces, wall = self.back_wall(scans.traces)
            scans = scans._replace(traces=traces)
        plane = wall.plane if wall else Plane(*[ops.zeros((1,), "float32")] * 3)

        iq = self.beamform(scans.traces)
        tfm = self.make_tfm(iq, wall=wall)
        magnitude, masks = images.magnitude(iq), self.region(plane)
        clutter = self.clutter_level(magnitude, masks.interior, exponent=_EXPONENT_BEFORE)
        scene = Scene(iq, magnitude, ops.max(clutter, axis=0), masks, self.listing.floor(plane))

        fit = self.solve(scene, scans, raw) if self._solves_every_pixel else self.solve(scene)
        clutter = self.clutter_level(fit.residual, masks.interior, exponent=_EXPONENT_AFTER)
        peaks = self.find_peaks(scene, fit, ops.max(clutter, axis=0))
        of_wall, borne_out = ops.zeros_like(peaks.x), ops.ones_like(peaks.x)
        if wall:
            of_wall = self.back_wall.leftover(magnitude, plane, peaks.x, peaks.z)
            borne_out = self.make_tfm.borne_out(iq, wall, peaks)
        analytic = self.stray_wave_level.analytic(scans.traces)
        of_stray_waves = self.stray_wave_level(analytic, fit.maps, peaks.pixel)
        around, in_layer = (images.at(each, peaks.pixel) for each in ops.unstack(clutter))
        levels = Levels(around, in_layer, of_stray_waves, of_wall)
        evidence = self.weigh(peaks, levels, scene, tfm, borne_out)
        is_behind = self.region.is_behind(plane, peaks.x, peaks.z, BLIND_WAVELENGTHS)
        along = ops.convert_to_tensor(along, "float32")
        coupling = self.back_wall.coupling(wall) if wall else plane.amplitude
        return Observations(
            scene, fit, tfm, plane, coupling, evidence, levels, is_behind, analytic, along
        ), scans

    @property
    def _solves_every_pixel(self) -> bool:
        return isinstance(self.solve, WholeGridSolver)

    def _image_of_muted(self, traces: Tensor) -> Tensor:
        return self.beamform(self.condition.muted(traces))

    def _images_and_wall(self, seen: Observations, unit: Tensor) -> dict[str, Tensor]:
        """In the capture's units, and with the views stacked along z."""
        scene, fit, tfm, plane = seen[:4]
        shape, has_wall = (1, *self.setup.map_shape[:2]), plane.amplitude > 0
        energy, unexplained = (
            ops.sum(scene.masks.interior * ops.square(part))[None]
            for part in (scene.magnitude, fit.residual)
        )
        return {
            "reflectivity": ops.reshape(fit.maps, (*shape, -1)) / self.sensitivity * unit,
            "tfm": ops.reshape(tfm, shape) * unit,
            "image": ops.reshape(scene.iq, (*shape, 2)) * unit,
            "wall_depth_mm": _marked(1e3 * plane.depth, has_wall),
            "wall_slope": _marked(plane.slope, has_wall),
            "wall_amplitude": _marked(plane.amplitude * unit, has_wall),
            "wall_coupling": _marked(seen.coupling, has_wall),
            "explained": ops.relu(energy - unexplained) / (energy + 1e-30),
        }

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        del config["engine"]
        return {
            **config,
            "solver": keras.saving.serialize_keras_object(self.solver),
            "search": self.search.model_dump(mode="json"),
            "damping": self.muting.tolist(),
            "dynamic_range_db": self.dynamic_range_db,
            "detector": self.detect.get_config(),
            "min_probability": self.min_probability,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Inspector":
        readers: dict[str, Callable[[Any], Any]] = {
            "solver": keras.saving.deserialize_keras_object,
            "setup": stored_setup,
            "search": WallSearch.model_validate,
        }
        return cls(**{**config, **{name: read(config[name]) for name, read in readers.items()}})


def _marked(values: Tensor, is_valid: Tensor) -> Tensor:
    mark = np.int32(-1) if keras.backend.is_int_dtype(values.dtype) else np.float32(np.nan)
    return ops.where(ops.reshape(is_valid, (-1,) + (1,) * (len(values.shape) - 1)), values, mark)


def _samples_needed(setup: Setup, search: WallSearch) -> int:
    """Up to the last echo of the region or of the wall, wherever it may move."""
    surface, half = setup.medium.water_path, setup.probe.aperture / 2
    corners = setup.grid.x[[0, -1]], setup.grid.z[[0, -1], None]
    routes = [rays.route(setup, *corners, view) for view in setup.views]
    last = max(np.max(legs.out_time.max(-1) + legs.back_time.max(-1)) for legs in routes)
    if wall := search.wall:
        firings, receivers = setup.distinct_pairs
        deeper = (MAX_THICKENING - 1) * (wall.depth - surface) + abs(wall.slope) * half
        last = max(
            last, mirror_echo(setup, firings, receivers, wall.replace(slope=0), deeper)[0].max()
        )
    needed = math.ceil((last + _FILTER_PERIODS / setup.pulse.frequency) * setup.sampling.rate)
    return int(np.clip(needed, 1, setup.sampling.num_samples))
