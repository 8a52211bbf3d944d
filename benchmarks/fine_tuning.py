"""What fine-tuning the flaw detector gains on a kind of part that the corpus lacks.

The part is a weld on a backing bar. Prints a table of the detector's card.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import scoring

import keras_bclista as kb
from keras_bclista.io.mfmc_writer import write_mfmc
from keras_bclista.simulation.corpus.defects import Defect, draw_defects
from keras_bclista.simulation.corpus.specimens import Specimen, draw_specimen
from keras_bclista.simulation.fullwave.recording import echo_level

FLUSH_WELD = 30  # the first seed of one in the corpus's test split
NUM_TO_LEARN_FROM, NUM_SOUND, NUM_FLAWED = 4, 4, 12
NOISE = 0.02  # of the strong echoes


def on_a_backing_bar(specimen: Specimen) -> tuple[kb.Part, list[kb.Crack]]:
    """A half-round bar that is fused only across the root gap, and the slits beside that."""
    weld, thickness = specimen.part.weld, specimen.thickness
    neck, half = weld.root_gap / 2, 0.7 * thickness
    z = specimen.setup.medium.water_path + thickness
    slits = [
        kb.Crack(1e3 * (weld.centre + side * (half + neck) / 2), 1e3 * z, 1e3 * (half - neck), 0)
        for side in (-1, 1)
    ]
    bar = weld.replace(bead_width=2 * half, bead_height=0.6 * half)
    return specimen.part.replace(weld=bar), slits


def recorded(path: Path, specimen: Specimen, defects: dict[int, list[Defect]]) -> kb.Capture:
    """A frame for each seed, with that seed's grain, noise and defects."""
    setup = specimen.setup.replace(pulse=specimen.setup.pulse.replace(bandwidth=0.6))
    part, slits = on_a_backing_bar(specimen)

    def frame(seed: int) -> np.ndarray:
        flaws = [flaw for defect in defects[seed] for flaw in defect.flaws]
        grain = kb.Grain(0.2e3 * specimen.wavelength, 0.01, seed)
        fmc = kb.simulate_full_wave(setup, part, slits + flaws, grain)
        noise = np.random.default_rng(seed).standard_normal(fmc.shape, np.float32)
        return fmc + NOISE * echo_level(setup, fmc) * noise

    if not path.exists():
        write_mfmc(path, setup, list(map(frame, defects)), np.zeros((len(defects), 3)))
    return kb.read_capture(path)


def case_of(specimen: Specimen, defects: list[Defect]) -> dict:
    outlines = (
        each.outline_mm(specimen.part, specimen.setup.medium.water_path) for each in defects
    )
    flaws = [{"outline": np.transpose([each.real, each.imag]).tolist()} for each in outlines]
    return {"within": 0.5e3 * specimen.wavelength, "flaws": flaws}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/backing_bar"), help="its captures")
    (out := parser.parse_args().out).mkdir(parents=True, exist_ok=True)
    specimen = draw_specimen(FLUSH_WELD)
    defects = {
        seed: draw_defects(np.random.default_rng(seed), specimen.setup, specimen.part)
        * (seed >= NUM_SOUND)
        for seed in range(NUM_SOUND + NUM_FLAWED)
    }
    seeds = range(len(defects), len(defects) + NUM_TO_LEARN_FROM)
    sound = recorded(out / "sound.mfmc", specimen, {seed: [] for seed in seeds})
    unseen = recorded(out / "unseen.mfmc", specimen, defects)
    options = {"thickness_mm": 1e3 * specimen.thickness, "part": specimen.part}

    def cells(detector: kb.FlawDetector | None) -> list[str]:
        rows = [[] for _ in defects]
        # Without positions, each frame lists its own flaws.
        for flaw in kb.reconstruct(
            replace(unseen, positions=None), detector=detector, **options
        ).flaws:
            rows[flaw.first_frame].append(scoring.Row(complex(flaw.x_mm, flaw.z_mm), 0, 0))
        cases = (case_of(specimen, each) for each in defects.values())
        total = scoring.pooled(map(scoring.score, cases, rows))
        in_sound = sum(map(len, rows[:NUM_SOUND]))
        return [f"{len(total.found)} of {total.flaws}", str(len(total.false_calls)), str(in_sound)]

    tuned = kb.fine_tune_detector(kb.examples_from_sound(sound, **options))
    scoring.table(
        ["detector", "found", f"false calls in {len(defects)} frames", "of them in sound frames"],
        [["`flaw_detector`", *cells(None)], ["fine-tuned", *cells(tuned)]],
    )


if __name__ == "__main__":
    main()
