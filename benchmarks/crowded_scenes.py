"""Scenes of measured echoes, from each lone hole and pin in the measured captures."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import measured
import numpy as np

import keras_bclista as kb
from keras_bclista.imaging.peaks import envelope_peaks
from keras_bclista.simulation.copies import HUDDLED, SPREAD, Cell, EchoCopies, gated

# Nothing was tuned on the reserved captures' scenes.
HALVES = {
    "development": ("hole_5mhz", "side_wall", "steel_pins", "top_edge"),
    "reserved": ("reflector_v7", "hole_15mhz", "deep_holes"),
}
CROWDINGS = {"huddled": HUDDLED, "spread": SPREAD}
NUM_COPIES = 4
RANGE_DB = 24
_OF_THE_ELEMENTS = 5 / 8
_MIN_OVER_CLUTTER_DB = 20  # the weakest copy's, in the full matrix's TFM image
_MARGIN_CELLS = 5  # of the region, around the copies


class Scenes(NamedTuple):
    """Of one reflector, a frame each. `cases` are as `scoring.score` takes them."""

    name: str
    capture: kb.Capture
    region: dict
    cases: list[dict]


def scenes_of(folder: Path, half: str, crowding: str, count: int) -> Iterator[Scenes]:
    """`count` scenes of each capture, shared among its reflectors."""
    for case in measured.cases():
        if (name := Path(case["file"]).stem) not in HALVES[half]:
            continue
        capture = kb.read_capture(folder / case["file"], **case["settings"])
        for number, flaw in enumerate(case["flaws"]):
            copies, range_db = _copies(capture, flaw)
            rng = np.random.default_rng(number)
            drawn = [
                copies.scene(rng, CROWDINGS[crowding], NUM_COPIES, range_db)
                for _ in range(count // len(case["flaws"]))
            ]
            places = 1e3 * np.array([place for scene in drawn for place in scene.places])
            margin = 1e3 * _MARGIN_CELLS * complex(copies.cell.width, copies.cell.length)
            region = {
                "x_range_mm": (places.real.min() - margin.real, places.real.max() + margin.real),
                "z_range_mm": (places.imag.min() - margin.imag, places.imag.max() + margin.imag),
            }
            every = [1e-3 * complex(each["x"], each["z"]) for each in case["flaws"]]
            others = every[:number] + every[number + 1 :]
            cases = [_case(copies.cell, scene.places, others) for scene in drawn]
            frames = np.array([scene.fmc for scene in drawn])
            scan = kb.read_capture(frames, axes="frame,time,rx,tx", **capture.settings)
            yield Scenes(f"{name} {number + 1}", scan, region, cases)


def _copies(capture: kb.Capture, flaw: dict) -> tuple[EchoCopies, float]:
    """And the range of levels that its clutter leaves them."""
    reach = 8e-3 * capture.settings["velocity"] / capture.settings["frequency_mhz"]
    region = {f"{axis}_range_mm": (flaw[axis] - reach, flaw[axis] + reach) for axis in "xz"}
    setup = capture.setup(**region)
    fmc = capture.fmc() - np.median(capture.fmc(), axis=0)
    image = kb.TFM(setup)(fmc)
    peak = min(
        envelope_peaks(image, setup),
        key=lambda peak: np.hypot(1e3 * peak.x - flaw["x"], 1e3 * peak.z - flaw["z"]),
    )
    place = complex(peak.x, peak.z)
    echo = gated(fmc, setup, place)
    num_elements = round(_OF_THE_ELEMENTS * setup.probe.num_elements)
    clear_db = 20 * np.log10(peak.amplitude / np.median(image)) - _MIN_OVER_CLUTTER_DB
    return EchoCopies(setup, echo, fmc - echo, place, num_elements), min(RANGE_DB, clear_db)


def _case(cell: Cell, places: np.ndarray, others: list[complex]) -> dict:
    """In cells. A row finds a copy within half of one. The capture's `others` need not be found."""
    flaws = [
        {"x": place.real, "z": place.imag, "visible": index < len(places)}
        for index, place in enumerate(cell.counted(np.append(places, others)))
    ]
    return {"within": 0.5, "cell": cell, "places": places, "flaws": flaws}
