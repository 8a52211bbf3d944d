"""The whole of one frame's inspection, as a Keras model."""

import functools
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_bclista.errors import InputError
from keras_bclista.imaging.direct import groups
from keras_bclista.imaging.echoes import places_of
from keras_bclista.inspection.frame.conditioning import AScans
from keras_bclista.inspection.frame.decision import FIRST_DETECTOR, DetectorChoice, FrozenDetector
from keras_bclista.inspection.frame.features.extractor import FeatureExtractor, Observations
from keras_bclista.inspection.frame.features.place import Surfaces
from keras_bclista.inspection.frame.flaws import FlawTable
from keras_bclista.inspection.frame.listing import Listing, listing_floor
from keras_bclista.inspection.frame.observer import Observer, runs_on_active_set, samples_needed
from keras_bclista.inspection.frame.outcome import decide_outcome
from keras_bclista.inspection.frame.profile import Gaps, WallProfile
from keras_bclista.inspection.frame.sizing import Detections
from keras_bclista.inspection.frame.surface_watch import SurfaceWatch
from keras_bclista.inspection.frame.surveyed import Checks, WallSearch
from keras_bclista.inspection.frame.table import (
    COLUMNS,
    FLAW_COLUMNS,
    MAX_CANDIDATES,
    MAX_UNEXPLAINED,
    MIN_PROBABILITY,
    Doubt,
    HeldBack,
    Outcome,
)
from keras_bclista.inspection.frame.unexplained import UnexplainedEchoes
from keras_bclista.inspection.frame.whole_grid import takes_image
from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import each_frame
from keras_bclista.models.base import SetupModel
from keras_bclista.models.detector import KINDS
from keras_bclista.models.solver import Solver
from keras_bclista.operators.traced import beamformers
from keras_bclista.operators.traced.subgrid import Subgrid
from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup, stored_setup
from keras_bclista.physics.shapes import (
    require_batch,
)
from keras_bclista.simulation.trial_frames import trial_frames


@keras.saving.register_keras_serializable("keras_bclista")
class Inspector(SetupModel):
    """From raw frames to images and sized flaws. `build_inspector` makes one for a capture.

    For a frame with a NaN or infinite sample, or with no signal in most of its pairs, the counts of
    indications and flaws are -1, and all other values are NaN.

    Args:
        solver: A `BCLISTA`, a `BCFISTA` or an export. On the `coarse` engine, or on none, it is run
            only where the image holds something.
        setup: The solver's, but with the capture's own pulse, which is equalised to the solver's.
        search: Whether each frame looks for its back wall, and the depths of a sound one.
        damping: (group, time), the weights that mute the direct waves.
        dynamic_range_db: How far below a frame's strongest flaw the list reaches. By default it
            reaches 40 dB below the back wall's echo, or without one 30 dB below the strongest.
        detector: A `FlawDetector`, its preset or its file. The default is `flaw_detector`.
        min_probability: From which a flaw is listed.
        checks: The survey's own doubts, and the top surface that each frame is compared with.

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
        - `outcome`: 0 for clear, 1 for flaws, and 2 for inconclusive or not inspected.
        - `doubts`: the sum of the frame's `table.Doubt`s. `cause` holds those that made it 2.
        - `unexplained`: (echo, 3), the x_mm, z_mm and amplitude of strong echoes in no row.
        - `wall_depth_mm`, `wall_slope`, `wall_amplitude`: NaN where no back wall is seen, or where
          a thicker one than expected lies below the region.
        - `wall_profile_mm`: (x,), the wall's z in each column, losses included; or NaN.
        - `doubted_depth_mm`: the z of a flat echo that may be the wall or a flaw; or 0.
        - `surface_moved_mm`: how far the top surface lies below the surveyed one.
        - `wall_coupling`: the wall's echo under the eighth of the array that hears it worst, over
          that under the best.
        - `explained`: the fraction of the image's energy above the wall that the fit explains.
        - `num_lost_pairs`: the pairs that recorded nothing.
    """

    further_outputs = ("indications", "num_indications", "wall_depth_mm", "tfm")
    flaw_outputs = ("flaws", "num_flaws", "outcome", "cause")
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
        checks: Checks | None = None,
        **kwargs: Any,
    ) -> None:
        if getattr(solver, "learn", ()):
            solver = solver.bound_to(solver.learned_setup())
        super().__init__(setup or solver.setup, getattr(solver, "engine", "auto"), **kwargs)
        self.solver = solver
        self.search = search or WallSearch()
        self.checks = checks or Checks()
        if not 0 < min_probability < 1:
            raise InputError(f"`min_probability` must be between 0 and 1, not {min_probability}")
        self.dynamic_range_db = dynamic_range_db
        self.min_probability = min_probability
        self.detect = FrozenDetector(detector)
        self.supports_jit = isinstance(solver, Solver)  # XLA cannot call into another runtime
        model = solver.setup.replace(quadrature=True)
        everywhere = np.ones((groups(model).max() + 1, model.fmc_shape[0]))
        self.muting = np.asarray(everywhere if damping is None else damping, np.float32)
        self.sensitivity = self.add_table("sensitivity", rays.sensitivity(model)[..., None])

        engine = getattr(solver.operator, "inner", solver.operator) if takes_image(solver) else None
        if not (engine and engine.is_one_pass):
            is_exact = not runs_on_active_set(solver)
            engine = self.own_operator = beamformers.engine_for_one_pass(model, is_exact)
        self.pairs = beamformers.on_pairs(engine, samples_needed(model, self.search))
        own = model.replace(pulse=self.setup.pulse)
        floor = functools.partial(listing_floor, dynamic_range_db)
        self.observe = Observer(own, solver, self.pairs, self.search, self.muting, floor)
        subgrid = Subgrid(model, self.observe.ray_table)
        self.listing = Listing(
            model, subgrid, dynamic_range_db, min_probability, self.detect.model.min_significance
        )
        surfaces = Surfaces(model)
        sampled = self.observe.stray_wave_level.elements.numpy()
        self.extract = FeatureExtractor(model, subgrid, surfaces, sampled)
        if self.search.is_on:
            self.profile_wall = WallProfile(model)
        least_depth = self.search.depths and self.search.depths[0]
        self.size_flaws = FlawTable(model, subgrid, surfaces, least_depth)
        self.find_unexplained = UnexplainedEchoes(model, subgrid, self.observe.dead_zone)
        if self.checks.surface:
            self.watch = SurfaceWatch(own, self.checks.surface, np.array(self.checks.pairs))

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
        batch = keras.tree.flatten(inputs)[0].shape[0]
        image = self.setup.map_shape[:2]
        num_peaks = len(self.setup.views) * self.observe.find_peaks.read.num_peaks
        shapes = {
            "reflectivity": self.setup.map_shape,
            "tfm": image,
            "image": (*image, 2),
            "indications": (num_peaks, len(COLUMNS)),
            "decisions": (num_peaks, 2),
            "flaws": (2 * min(num_peaks, MAX_CANDIDATES), len(FLAW_COLUMNS)),
            **dict.fromkeys(["wall_depth_mm", "wall_slope", "wall_amplitude", "wall_coupling"], ()),
            **dict.fromkeys(["explained", "doubted_depth_mm", "surface_moved_mm"], ()),
            "wall_profile_mm": image[1:],
            "unexplained": (MAX_UNEXPLAINED, 3),
        }
        counts = "num_indications", "num_flaws", "num_lost_pairs", "outcome", "cause", "doubts"
        return {
            **{name: keras.KerasTensor((batch, *shape)) for name, shape in shapes.items()},
            **{name: keras.KerasTensor((batch,), "int32") for name in counts},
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
        kept["checks"] = self.checks
        return Inspector(self.solver, self.setup, self.search, self.muting, **kept | changes)

    def trial_batch(self) -> np.ndarray:
        return trial_frames(self.setup, self.search.wall, self.observe.dead_zone)

    def described_outputs(self) -> dict[str, Any]:
        wall = self.search.wall
        return {
            "indication_columns": COLUMNS,
            "flaw_columns": FLAW_COLUMNS,
            "flaw_kinds": KINDS,
            "surveyed_wall_depth_mm": wall and 1e3 * wall.depth,
            "sound_wall_depths_mm": self.search.depths and [1e3 * z for z in self.search.depths],
            "outcomes": [each.name.lower() for each in Outcome],
            "causes": {str(each.name).lower(): each.value for each in Doubt},
        }

    def features(self, fmc: Tensor) -> dict[str, Any]:
        """What the detector sees of a batch of one frame, and where each candidate lies."""
        scans = AScans.of(self.pairs.fold(fmc, True), self.muting)
        seen, _ = self.observe(scans, ops.zeros((), "float32"))
        at, _, features, of_pairs = self.extract(seen)
        return {
            "features": features,
            "pair_features": of_pairs,
            "is_used": at.is_used,
            "x": at.x,
            "z": at.z,
            "pixel": self.extract.subgrid.pixel(at.view, *self.extract.subgrid.place(at.x, at.z)),
            "amplitude": at.amplitude * scans.unit,
            "image": seen.scene.iq * scans.unit,
            "in_part": seen.scene.masks.in_part * seen.scene.masks.listed,
            "wall_amplitude": seen.plane.amplitude * scans.unit,
        }

    def _inspect(
        self, raw: Tensor, along: Tensor = 0.0, names: Collection[str] | None = None
    ) -> dict[str, Tensor]:
        """For one frame of (1, pair, time) A-scans. It stops once it has the outputs `names`."""
        scans = AScans.of(raw, self.muting)
        seen, wall = self.observe(scans, ops.convert_to_tensor(along, "float32"))
        outputs = self._images(seen, scans.unit) | wall.outputs(scans.unit)
        if names and outputs.keys() >= {*names}:
            return _finished(outputs, scans)

        at, beam, features, of_pairs = self.extract(seen)
        predicted = self.detect(features, of_pairs, at.is_used)
        decisions = self.listing(seen, at, beam, predicted)
        outputs |= self.listing.table(seen, at, decisions, scans.unit)
        if names and outputs.keys() >= {*names}:
            return _finished(outputs, scans)

        num_x = self.setup.grid.num_x
        profile = ops.zeros((num_x,), "float32")
        gaps = Gaps.none(num_x, at.x.shape[0])
        if wall.echo:
            profile, gaps = self.profile_wall(seen.tfm, wall.echo, at, decisions.is_listed)
        detections = Detections(
            at=at,
            beam=beam,
            groups=decisions.groups,
            kinds=ops.softmax(predicted["kind"]),
            is_listed=decisions.is_listed,
            is_apart=decisions.is_apart,
            significance=at.own(seen.evidence.significance),
            surfaces=self.extract.surfaces(seen.plane, at.x),
            has_wall=seen.plane.amplitude[0] > 0,
            gaps=gaps,
        )
        outputs |= self.size_flaws(detections, seen.scene.iq, seen.plane, profile, scans.unit)

        units = ops.concatenate([np.full(2, 1e3, "float32"), scans.unit])
        outputs["unexplained"] = self.find_unexplained(seen, at, decisions) * units
        outputs["surface_moved_mm"] = 1e3 * self._surface_moved(scans)
        is_faint = ops.equal(decisions.reason, int(HeldBack.IN_CLUTTER))
        flags = wall.doubts | {
            Doubt.UNEXPLAINED_ECHO: outputs["unexplained"][:, 0, 2] > 0,
            Doubt.SURFACE_MOVED: ops.abs(outputs["surface_moved_mm"]) > 0,
            Doubt.FAINT_ECHO: ops.any(is_faint & (decisions.probability >= self.min_probability)),
        }
        doubts = sum(int(doubt) * ops.cast(flag, "int32") for doubt, flag in flags.items())
        doubts = ops.where(scans.is_usable, doubts + self.checks.doubts, np.int32(Doubt.UNUSABLE))
        outcome, cause = decide_outcome(outputs["num_flaws"], doubts)
        return _finished(outputs, scans) | {"doubts": doubts, "outcome": outcome, "cause": cause}

    def _surface_moved(self, scans: AScans) -> Tensor:
        if not self.checks.surface:
            return ops.zeros((1,), "float32")
        places = places_of(np.array(self.checks.pairs), self.solver.setup)
        return self.watch.moved(scans.whole(places), self.checks.relief)

    def _images(self, seen: Observations, unit: Tensor) -> dict[str, Tensor]:
        """In the capture's units, and with the views stacked along z."""
        scene, fit, tfm = seen[:3]
        shape = (1, *self.setup.map_shape[:2])
        energy, unexplained = (
            ops.sum(scene.masks.interior * ops.square(part))[None]
            for part in (scene.magnitude, fit.residual)
        )
        return {
            "reflectivity": ops.reshape(fit.maps, (*shape, -1)) / self.sensitivity * unit,
            "tfm": ops.reshape(tfm, shape) * unit,
            "image": ops.reshape(scene.iq, (*shape, 2)) * unit,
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
            "checks": self.checks.model_dump(mode="json"),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Inspector":
        readers: dict[str, Callable[[Any], Any]] = {
            "solver": keras.saving.deserialize_keras_object,
            "setup": stored_setup,
            "search": WallSearch.model_validate,
            "checks": Checks.model_validate,
        }
        config = {"checks": {}, "detector": FIRST_DETECTOR, **config}  # earlier releases had none
        return cls(**{**config, **{name: read(config[name]) for name, read in readers.items()}})


def _finished(outputs: dict[str, Tensor], scans: AScans) -> dict[str, Tensor]:
    marked = {name: _marked(values, scans.is_usable) for name, values in outputs.items()}
    return {**marked, "num_lost_pairs": scans.num_lost}


def _marked(values: Tensor, is_valid: Tensor) -> Tensor:
    mark = np.int32(-1) if keras.backend.is_int_dtype(values.dtype) else np.float32(np.nan)
    return ops.where(ops.reshape(is_valid, (-1,) + (1,) * (len(values.shape) - 1)), values, mark)
