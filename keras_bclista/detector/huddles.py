"""Examples for the detector in which copies of a hole's full-wave echo crowd each other."""

from collections.abc import Iterator

import numpy as np

from keras_bclista.detector import labels
from keras_bclista.detector.captures import VELOCITY_ERROR, captured
from keras_bclista.inspection.pipeline import build_inspector
from keras_bclista.layers.compiled import eager, graph_when_eager
from keras_bclista.simulation.copies import HUDDLED, IN_A_ROW, SPREAD
from keras_bclista.simulation.corpus import cache, instrument
from keras_bclista.simulation.corpus.huddles import copies_of

# A scene each, with the most copies and the widest range of their levels, in dB. Once the graph is
# traced, a further scene costs little.
_SCENES = [(HUDDLED, 6, 30)] * 24 + [(SPREAD, 6, 30)] * 6 + [(IN_A_ROW, 9, 6)] * 6
_MARGINS_CELLS = (3, 12)  # of the region around the copies


def examples_of_huddles(
    simulated: cache.Simulated, index: int, rng: np.random.Generator, model: str
) -> Iterator[dict]:
    """Of a lone hole. Each `index` is another instrument."""
    copies = copies_of(simulated, index, rng)
    scenes = [
        copies.scene(rng, crowding, int(rng.integers(1, most + 1)), db * rng.uniform(0.3, 1))
        for crowding, most, db in _SCENES
    ]
    setup = copies.setup
    kind = str(rng.choice(instrument.FIRINGS))
    if kind == "plane waves":
        setup = setup.replace(firings=instrument.draw_firings(rng, setup, kind))
    frames = instrument.fired(np.array([copies.rest, *(each.fmc for each in scenes)]), setup)
    capture = captured(setup, list(frames), 1 + rng.normal(0, VELOCITY_ERROR / 3))
    if kind == "few elements":
        capture = capture.with_firings(int(rng.choice([1, 2, 4, 4, 8])))
    cell = copies.cell
    places = 1e3 * np.concatenate([scene.places for scene in scenes])
    margin = 1e3 * rng.uniform(*_MARGINS_CELLS) * complex(cell.width, cell.length)
    inspector = build_inspector(
        capture.part(range(1, 2)),
        model,
        x_range_mm=(places.real.min() - margin.real, places.real.max() + margin.real),
        z_range_mm=(
            max(places.imag.min() - margin.imag, 1e3 * cell.length),
            places.imag.max() + margin.imag,
        ),
    )
    features = eager(graph_when_eager(inspector.features))
    of_sound = features(capture.fmc(0)[None])

    def from_outline(places: np.ndarray) -> np.ndarray:
        return np.minimum(places.imag, simulated.specimen.thickness - places.imag)

    # Across the beam, a place is known only to a fraction of the PSF.
    across = 1j * cell.beam * (cell.width - cell.length) * np.linspace(-0.4, 0.4, 9)
    for frame, scene in enumerate(scenes, 1):
        flaws = [labels.TrueFlaw("point", place + across) for place in scene.places]
        seen = features(capture.fmc(frame)[None])
        example = labels.example(seen, of_sound, flaws, cell.length, from_outline)
        yield {**example, "origin": "huddle", "flaws": [tuple(flaw) for flaw in flaws]}
