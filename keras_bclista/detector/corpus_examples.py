"""Turns the corpus's frames into labelled examples for the flaw detector. It resumes if killed."""

import gc
import pickle
from collections.abc import Iterator
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from keras_bclista import files
from keras_bclista.detector import labels
from keras_bclista.detector.captures import VELOCITY_ERROR, captured, with_fewer_pairs
from keras_bclista.detector.dataset import Example
from keras_bclista.detector.huddles import examples_of_huddles
from keras_bclista.detector.virtual import with_virtual_flaws
from keras_bclista.errors import InputError
from keras_bclista.inspection.pipeline import build_inspector
from keras_bclista.layers.compiled import eager
from keras_bclista.models.detector import CLASSES, IGNORED
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.corpus import cache, instrument
from keras_bclista.simulation.corpus.frames import drawing_of
from keras_bclista.simulation.corpus.specimens import LONE_HOLE, Specimen

_KINDS = {
    "hole": "point",
    "pores": "point",
    "loss": "wall_loss",
    "surface crack": "planar_from_back",
    "root crack": "planar_from_back",
    "toe crack": "planar_from_top",
}
_LOSS_WEIGHTS = {"corpus": 1.5, "sound": 1.0, "weakened": 1.0, "virtual": 0.4, "huddle": 0.7}
_FRAMES_PER_WORKER = 50  # a process keeps each frame's graphs, and grows
_NUM_VIRTUAL = 5  # examples of a frame; they cost little once it is surveyed


def examples_of(
    simulated: cache.Simulated, index: int, as_scored: bool, model: str
) -> Iterator[dict]:
    """The frame itself first; then its sound twin, and both with weaker or virtual flaws.

    Unless it is `as_scored`, the user errs in the velocity, and may give less to go by.
    """
    specimen = simulated.specimen
    rng = np.random.default_rng([specimen.seed, index, 1])
    if specimen.kind == LONE_HOLE:
        yield from examples_of_huddles(simulated, index, rng, model)
        return
    setup, flawed, sound = instrument.record(simulated, index)
    stretch = 1 if as_scored or setup.is_angled else 1 + rng.normal(0, VELOCITY_ERROR)
    capture = captured(setup, [flawed, sound], stretch)
    if not (as_scored or setup.firings):
        capture = with_fewer_pairs(rng, capture, specimen)
    options = _options(rng, specimen, as_scored)
    inspector = build_inspector(capture.part(range(1)), model, **options)
    flawed = capture.fmc(0)
    sound = capture.fmc(1)
    features, surface = eager(inspector.features), setup.medium.water_path
    of_sound, wall = features(sound[None]), inspector.search.wall

    def from_outline(places: np.ndarray) -> np.ndarray:
        x, depth = places.real, (places.imag - surface) / stretch
        left, right = specimen.part.span
        heights = [depth - specimen.part.top(x), specimen.part.back(x) - depth, x - left, right - x]
        return np.nan_to_num(np.min(heights, axis=0))

    def labelled(seen: dict, flaws: list[labels.TrueFlaw], origin: str) -> dict:
        example = labels.example(seen, of_sound, flaws, specimen.wavelength, from_outline)
        if not (wall or setup.is_angled):  # a wall that nothing tells of looks like a lamination
            place = example["place"]
            height = specimen.part.back(place.real) - (place.imag - surface)
            is_wall = (np.abs(height) < specimen.wavelength) & (example["owner"] < 0)
            example["class"][is_wall] = labels.IGNORED
        return {**example, "origin": origin, "flaws": [tuple(flaw) for flaw in flaws]}

    true = list(_true_flaws(specimen, stretch))
    if true:
        yield labelled(features(flawed[None]), true, "corpus")
    yield labelled(of_sound, [], "sound")
    if true and not as_scored:  # as if they filled only part of the beam's elevation
        weakened = sound + (flawed - sound) * np.float32(10 ** rng.uniform(-1, -0.2))
        yield labelled(features(weakened[None]), true, "weakened")
    is_level = specimen.kind not in ("tapered", "pipe")
    back = surface + stretch * specimen.thickness if is_level else np.inf
    of_sound["in_part"] = of_sound["in_part"] * (from_outline(_pixels(inspector.setup)) > 0)
    for turn in range(0 if as_scored else _NUM_VIRTUAL):
        fmc, known = (flawed, true) if turn % 2 else (sound, [])
        fmc, flaws = with_virtual_flaws(rng, inspector.setup, fmc, of_sound, back, known)
        yield labelled(features(fmc[None]), flaws, "virtual")


def _pixels(setup: Setup) -> np.ndarray:
    return setup.grid.x + 1j * setup.grid.z[:, None]


def _options(rng: np.random.Generator, specimen: Specimen, as_scored: bool) -> dict:
    thickness = 1e3 * specimen.thickness
    if specimen.part.weld:
        has_drawing = as_scored or rng.random() < 0.65
        return {"thickness_mm": thickness, "part": drawing_of(specimen) if has_drawing else None}
    if not as_scored and rng.random() < 0.15:
        depths = thickness * rng.uniform([0.05, 0.7], [0.3, 0.95])
        return {"find_wall": False, "depth_range_mm": tuple(depths)}
    return {}


def _true_flaws(specimen: Specimen, stretch: float) -> Iterator[labels.TrueFlaw]:
    surface = specimen.setup.medium.water_path
    for defect in specimen.defects:
        for flaw in defect.flaws:
            outline = 1e-3 * defect._replace(flaws=[flaw]).outline_mm(specimen.part, surface)
            outline = outline.real + 1j * (surface + stretch * (outline.imag - surface))
            yield labels.TrueFlaw(_KINDS.get(defect.kind, "planar"), outline)


def _quicken() -> None:
    """Most of a worker's time goes into starting small operations."""
    keras.config.disable_traceback_filtering()
    tf.debugging.disable_traceback_filtering()
    gc.set_threshold(100_000, 20, 20)


def _write(job: tuple[Path, Path, str, int, int, bool]) -> None:
    _quicken()
    path, corpus, model, seed, index, as_scored = job
    simulated = cache.load(corpus, seed)
    try:
        examples = list(examples_of(simulated, index, as_scored, model))
    except InputError as error:
        print(f"{path.stem} is left out: {error}", flush=True)
        examples = []
    with files.new_file(path) as partial:
        partial.write_bytes(pickle.dumps(examples))


def write_examples(
    corpus: Path, out: Path, frames: list[tuple[int, int, bool]], workers: int, model: str
) -> list[Path]:
    """One file for each (seed, index, as_scored), in a folder of the solver's own."""
    out /= Path(model).name
    paths = [out / f"{seed:05}_{index}.pickle" for seed, index, _ in frames]
    jobs = [(path, corpus, model, *each) for path, each in zip(paths, frames, strict=True)]
    jobs, at_once = [job for job in jobs if not job[0].exists()], workers * _FRAMES_PER_WORKER
    for start in range(0, len(jobs), at_once):
        with cache.worker_pool(workers) as pool:
            list(pool.map(_write, jobs[start : start + at_once]))
    return paths


def loaded(paths: list[Path]) -> list[Example]:
    examples = [each for path in paths for each in pickle.loads(path.read_bytes())]
    for each in examples:
        # With no drawing, a bead's echo is like a root crack's, and must not teach to reject one.
        is_unknown = (each["own/is_angled"] > each["own/has_weld"]) & (each["own/significance"] > 1)
        each["class"][is_unknown & (each["class"] == CLASSES.index("geometry"))] = IGNORED
    return [{**each, "weight": _LOSS_WEIGHTS[each["origin"]]} for each in examples]
