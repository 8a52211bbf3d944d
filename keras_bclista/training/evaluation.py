"""Models, BC-FISTA and TFM on the same unseen scenes, each baseline at its best settings."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_bclista.errors import require_count
from keras_bclista.imaging import peaks
from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB, Peak
from keras_bclista.imaging.tfm import TFM
from keras_bclista.layers.compiled import compiled
from keras_bclista.models.arrays import EchoOperator, on_arrays
from keras_bclista.models.bcfista import BCFISTA
from keras_bclista.models.solver import Solver
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.scenes import Scene
from keras_bclista.training.dataset import SyntheticDataset
from keras_bclista.training.scoring import Method, Tally, sparse_peaks

# Training and validation use seeds below 2^33.
_TEST_SEED, _TUNING_SEED = 2**33, 2**34
_TUNING_SCENES = 48
_REGULARIZATIONS = (0.001, 0.003, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2)
_RANGES_DB = (6.0, 9.0, 12.0, 15.0, 18.0, 22.0, 26.0, DYNAMIC_RANGE_DB)
_BATCH_BYTES, _BATCH_UNKNOWNS = 2**28, 2**18

Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class _Sample:
    """Scenes with all that the methods need of their captures, which are too large to keep."""

    scenes: list[Scene]
    truth: np.ndarray
    backprojections: np.ndarray
    tfm_peaks: list[list[Peak]]
    maps: dict[str, np.ndarray]  # from the models that need the captures themselves

    @classmethod
    def draw(
        cls,
        data: SyntheticDataset,
        operator: EchoOperator,
        models: Mapping[str, Solver],
        progress: Progress | None = None,
    ) -> "_Sample":
        tfm, solvers = TFM(data.setup), {name: on_arrays(model) for name, model in models.items()}
        scenes, truth, images, tfm_peaks = [], [], [], []
        maps: dict[str, list[np.ndarray]] = {name: [] for name in models}
        for index in range(len(data)):
            fmc, true_maps, drawn = data.batch(index)
            scenes += drawn
            truth.append(true_maps)
            images.append(operator.backproject(fmc))
            tfm_peaks += [peaks.envelope_peaks(tfm(frame), data.setup) for frame in fmc]
            for name, solve in solvers.items():
                maps[name].append(solve(fmc, images[-1]))
            if progress:
                progress(len(scenes), data.scenes_per_epoch)
        joined = {name: np.concatenate(parts) for name, parts in maps.items()}
        return cls(scenes, np.concatenate(truth), np.concatenate(images), tfm_peaks, joined)

    def solved_by(self, solve: Callable[[Any], Any]) -> np.ndarray:
        run = compiled(lambda image: solve({"backprojection": image}), self.truth.shape[1:])
        return np.concatenate([run(self.backprojections[part]) for part in self._parts()])

    def score(self, methods: list[Method], operator: EchoOperator, maps: np.ndarray | None) -> None:
        """Count one set of maps, or TFM for None, for methods that differ only in their range."""
        found = self.tfm_peaks
        if maps is not None:
            found = [
                frame
                for part in self._parts()
                for frame in _peaks(operator, self.backprojections[part], maps[part])
            ]
        for method in methods:
            method.add(self.scenes, found, self.truth, maps)

    def _parts(self) -> list[slice]:
        size = int(np.clip(_BATCH_UNKNOWNS // self.truth[0].size, 1, _TUNING_SCENES))
        return [slice(start, start + size) for start in range(0, len(self.scenes), size)]


def _peaks(
    operator: EchoOperator, backprojections: np.ndarray, maps: np.ndarray
) -> list[list[Peak]]:
    """Each frame's reflectors. Simulated noise is the same all over, so one floor serves."""
    images = operator.image(backprojections)
    floors = peaks.noise_floor(images, maps, operator.fitted)
    return sparse_peaks(operator.strength(maps), images, operator.setup, floors)


def evaluate(
    models: Mapping[str, Solver],
    setup: Setup,
    scenes: str | None = None,
    num_scenes: int = 200,
    fista_iterations: int = 100,
    snr_db: float | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    """One row of figures for TFM, for tuned BC-FISTA and for each model, all of one `setup`."""
    batch_size = int(np.clip(_BATCH_BYTES // (4 * np.prod(setup.fmc_shape)), 1, 16))
    dataset = functools.partial(
        SyntheticDataset, setup, scenes, batch_size=batch_size, snr_db=snr_db
    )
    data = dataset(
        scenes_per_epoch=require_count("--num-scenes", num_scenes), seed=_TEST_SEED + seed
    )
    fista = BCFISTA(setup, require_count("--fista-iterations", fista_iterations))
    operator = EchoOperator(fista.operator)

    def method(name: str, *settings: Any) -> Method:
        return Method(name, Tally(setup.wavelength), *settings)

    def fista_maps(sample: _Sample, regularization: float | None) -> np.ndarray:
        return sample.solved_by(functools.partial(fista.solve, regularization=regularization))

    def merit(trial: Method) -> tuple[float, float]:
        by_error = data.on_grid and trial.regularization
        return (-trial.nmse_db()[1] if by_error else 0.0), trial.tally.f1_score

    # Both baselines are tuned on scenes of their own: lambda, and how far down to report.
    tuning_data = dataset(scenes_per_epoch=_TUNING_SCENES, seed=_TUNING_SEED + seed)
    tuning = _Sample.draw(tuning_data, operator, {})
    fista_name = f"BC-FISTA, {fista_iterations} steps"
    tfm_trials, fista_trials = [method("TFM", span) for span in _RANGES_DB], []
    tuning.score(tfm_trials, operator, None)
    for weight in _REGULARIZATIONS:
        trials = [method(fista_name, span, weight) for span in _RANGES_DB]
        tuning.score(trials, operator, fista_maps(tuning, weight))
        fista_trials += trials
    best = [max(trials, key=merit) for trials in (tfm_trials, fista_trials)]
    rows = [method(trial.name, trial.dynamic_range_db, trial.regularization) for trial in best]

    need_captures = {
        name: model for name, model in models.items() if not model.takes_backprojection
    }
    test = _Sample.draw(data, operator, need_captures, progress)
    test.score(rows[:1], operator, None)
    test.score(rows[1:], operator, fista_maps(test, rows[1].regularization))
    for name, model in models.items():
        rows.append(method(name))
        maps = test.maps[name] if name in test.maps else test.solved_by(model)
        test.score(rows[-1:], operator, maps)
    shared = set.intersection(*(set(row.tally.position_errors) for row in rows[1:]))
    return [_figures(row, shared) for row in rows]


def _figures(row: Method, shared: set[tuple[int, int]]) -> dict[str, Any]:
    median, pooled = row.nmse_db()
    figures = {
        "nmse_median_db": median,
        "nmse_pooled_db": pooled,
        "detection_rate": row.tally.detection_rate,
        "false_calls_per_scene": row.tally.false_calls_per_scene,
        "position_error_mm": 1e3 * row.tally.position_error(),
        # A method that finds more of the hard flaws would otherwise look less exact.
        "shared_position_error_mm": 1e3 * row.tally.position_error(shared),
    }
    return {
        "method": row.name,
        **{name: None if np.isnan(value) else value for name, value in figures.items()},
        "regularization": row.regularization,
        "dynamic_range_db": row.dynamic_range_db,
    }
