"""Models, BC-FISTA and TFM on the same unseen scenes, each baseline at its best settings."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from keras_bclista.errors import InputError
from keras_bclista.imaging import peaks
from keras_bclista.imaging.peaks import DYNAMIC_RANGE_DB, Peak
from keras_bclista.imaging.tfm import TFM
from keras_bclista.layers.compiled import compiled
from keras_bclista.layers.engines.arrays import EchoOperator
from keras_bclista.models.bcfista import BCFISTA
from keras_bclista.models.solver import Solver, on_arrays
from keras_bclista.physics.setup import Setup
from keras_bclista.training.dataset import SyntheticDataset
from keras_bclista.training.scenes import Scene
from keras_bclista.training.scoring import Tally

# Training and validation use seeds below 2^33.
_TEST_SEED, _TUNING_SEED = 2**33, 2**34
_TUNING_SCENES = 48
_REGULARIZATIONS = (0.001, 0.003, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2)
_RANGES_DB = (6.0, 9.0, 12.0, 15.0, 18.0, 22.0, 26.0, DYNAMIC_RANGE_DB)
_BATCH_BYTES = 2**28


@dataclass
class Method:
    """One row of the comparison, and its running counts."""

    name: str
    tally: Tally
    dynamic_range_db: float = DYNAMIC_RANGE_DB
    regularization: float | None = None
    errors: list[float] = field(default_factory=list)
    energies: list[float] = field(default_factory=list)

    def add(
        self,
        scenes: list[Scene],
        found: list[list[Peak]],
        truth: np.ndarray,
        maps: np.ndarray | None,
    ) -> None:
        for scene, candidates in zip(scenes, found, strict=True):
            self.tally.add(scene, peaks.strongest_first(candidates, 0, self.dynamic_range_db))
        if maps is not None:
            self.errors += np.sum((maps - truth) ** 2, axis=(1, 2, 3)).tolist()
            self.energies += np.sum(truth**2, axis=(1, 2, 3)).tolist()

    def nmse_db(self) -> tuple[float, float]:
        """(median over the scenes that are not empty, pooled)"""
        errors, energies = np.array(self.errors) + 1e-30, np.array(self.energies)
        if not energies.any():
            return np.nan, np.nan
        median = np.median(errors[energies > 0] / energies[energies > 0])
        return float(10 * np.log10(median)), float(10 * np.log10(errors.sum() / energies.sum()))


def sparse_indications(
    operator: EchoOperator, backprojections: np.ndarray, maps: np.ndarray
) -> list[list[Peak]]:
    """Each frame's indications, by the rule that `reconstruct` uses."""
    strengths = np.linalg.norm(operator.strength(maps), axis=-1)
    floors = operator.noise_floors(backprojections, maps)
    return [
        peaks.sparse_peaks(strength, operator.setup, floor)
        for strength, floor in zip(strengths, floors, strict=True)
    ]


def evaluate(
    models: Mapping[str, Solver],
    setup: Setup,
    scenes: str | None = None,
    num_scenes: int = 200,
    fista_iterations: int = 100,
    snr_db: float | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> list[dict[str, Any]]:
    """One row of figures for TFM, for tuned BC-FISTA and for each model."""
    if others := [name for name, model in models.items() if model.setup != setup]:
        raise InputError(
            f"{', '.join(others)} belongs to another setup; compare models of one setup"
        )
    batch_size = int(np.clip(_BATCH_BYTES // (4 * np.prod(setup.fmc_shape)), 1, 16))
    dataset = functools.partial(
        SyntheticDataset, setup, scenes, batch_size=batch_size, snr_db=snr_db
    )
    data = dataset(scenes_per_epoch=num_scenes, seed=_TEST_SEED + seed)
    fista = BCFISTA(setup, fista_iterations)
    operator, tfm = EchoOperator(fista.operator), TFM(setup)

    @functools.cache
    def fista_with(regularization: float) -> Callable[[np.ndarray], np.ndarray]:
        return compiled(
            lambda image: fista.solve({"backprojection": image}, regularization), setup.map_shape
        )

    def batches(source: SyntheticDataset) -> Iterator[tuple[Any, ...]]:
        for index in range(len(source)):
            fmc, truth, drawn = source.batch(index)
            envelope_peaks = [peaks.envelope_peaks(tfm(frame), setup) for frame in fmc]
            yield fmc, truth, drawn, operator.backproject(fmc), envelope_peaks

    def method(name: str, *settings: Any) -> Method:
        return Method(name, Tally(setup.wavelength), *settings)

    # Both baselines are tuned on scenes of their own: lambda, and how far down to report.
    tfm_trials = [method("TFM", span) for span in _RANGES_DB]
    fista_name = f"BC-FISTA, {fista_iterations} steps"
    fista_trials = {
        weight: [method(fista_name, span, weight) for span in _RANGES_DB]
        for weight in _REGULARIZATIONS
    }
    tuning = [
        batch[1:]
        for batch in batches(dataset(scenes_per_epoch=_TUNING_SCENES, seed=_TUNING_SEED + seed))
    ]
    truth, images = (np.concatenate([batch[part] for batch in tuning]) for part in (0, 2))
    drawn, envelope_peaks = ([item for batch in tuning for item in batch[part]] for part in (1, 3))
    for trial in tfm_trials:
        trial.add(drawn, envelope_peaks, truth, None)
    for weight, trials in fista_trials.items():
        maps = fista_with(weight)(images)
        found = sparse_indications(operator, images, maps)
        for trial in trials:
            trial.add(drawn, found, truth, maps)

    def merit(trial: Method) -> tuple[float, float]:
        by_error = data.scenes == "paper" and trial.regularization
        return (-trial.nmse_db()[1] if by_error else 0.0), trial.tally.f1_score

    best = [
        max(trials, key=merit) for trials in (tfm_trials, itertools.chain(*fista_trials.values()))
    ]
    tfm_row, fista_row = (
        method(trial.name, trial.dynamic_range_db, trial.regularization) for trial in best
    )
    solvers = [(fista_row, lambda _, image: fista_with(fista_row.regularization)(image))]
    solvers += [(method(name), on_arrays(model)) for name, model in models.items()]
    for fmc, truth, drawn, images, envelope_peaks in batches(data):
        tfm_row.add(drawn, envelope_peaks, truth, None)
        for row, solve in solvers:
            maps = solve(fmc, images)
            row.add(drawn, sparse_indications(operator, images, maps), truth, maps)
        if progress:
            progress(tfm_row.tally.num_scenes, num_scenes)
    rows = [tfm_row, *(row for row, _ in solvers)]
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


def markdown_table(rows: list[dict[str, Any]]) -> str:
    columns = {
        "nmse_median_db": ("median NMSE (dB)", ".1f"),
        "nmse_pooled_db": ("pooled NMSE (dB)", ".1f"),
        "detection_rate": ("detected", ".1%"),
        "false_calls_per_scene": ("false calls per scene", ".2f"),
        "position_error_mm": ("position error (mm)", ".3f"),
        "shared_position_error_mm": ("on shared flaws (mm)", ".3f"),
        "regularization": ("lambda", "g"),
        "dynamic_range_db": ("range (dB)", "g"),
    }
    lines = [["method", *(title for title, _ in columns.values())], ["---"] * (len(columns) + 1)]
    for row in rows:
        cells = [
            "" if row[key] is None else format(row[key], style)
            for key, (_, style) in columns.items()
        ]
        lines.append([row["method"].replace("|", "\\|"), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
