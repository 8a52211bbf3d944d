"""A specimen's frames with their truth, in memory and as files that any release can read."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from keras_bclista import files
from keras_bclista.io.mfmc_writer import write_mfmc
from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.corpus import cache, instrument, labels
from keras_bclista.simulation.corpus.specimens import Specimen, split_of
from keras_bclista.simulation.corpus.true_tfm import TrueTFM


class LabelledFrame(NamedTuple):
    """`fmc` is (time, receiver, firing). `image` is its (view, z, x) envelope at `tfm.points`."""

    setup: Setup
    fmc: np.ndarray
    truth: dict[str, Any]
    tfm: TrueTFM
    image: np.ndarray

    def save(self, folder: Path) -> Path:
        """As MFMC, with the truth beside it as JSON. Returns the capture's path."""
        capture = folder / f"{self.truth['name']}.mfmc"
        with files.new_file(capture) as path:
            write_mfmc(path, self.setup, [self.fmc], np.zeros((1, 3)))
        with files.new_file(capture.with_suffix(".json")) as path:
            path.write_text(json.dumps(self.truth), "utf-8")
        return capture


def drawing_of(specimen: Specimen) -> Part | None:
    """A weld's. Its centre is up to half a wavelength off."""
    if not (weld := specimen.part.weld):
        return None
    error = specimen.wavelength * np.random.default_rng(specimen.seed).uniform(-0.5, 0.5)
    return specimen.part.replace(weld=weld.replace(centre=weld.centre + error))


def frames_of(folder: Path, seed: int, indices: Iterable[int]) -> Iterator[LabelledFrame]:
    """Of one specimen in the corpus's `folder`. Each index gives another instrument."""
    simulated = cache.load(folder, seed)
    specimen, tfm = simulated.specimen, TrueTFM(simulated.specimen)
    for index in indices:
        setup, *both = instrument.record(simulated, index)
        flawed, sound = (tfm(setup, each) for each in both)
        truth = {
            "name": f"{seed:05}_{index}",
            "seed": seed,
            "split": split_of(seed),
            "part": specimen.kind,
            "firings": instrument.FIRINGS[index % len(instrument.FIRINGS)],
            "bandwidth": setup.pulse.bandwidth,
            # What an operator would state, and an MFMC file cannot hold.
            "options": {"thickness_mm": 1e3 * specimen.thickness} if setup.is_angled else {},
            "drawing": drawing.model_dump() if (drawing := drawing_of(specimen)) else None,
            **labels.truth(specimen, tfm, flawed, sound),
        }
        yield LabelledFrame(setup, both[0], truth, tfm, np.abs(flawed))
