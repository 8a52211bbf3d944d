"""The full-wave solver's cost, and how well it agrees with another solver's captures.

Prints the tables of docs/results.md.
"""

import argparse
import json
import multiprocessing
import resource
import time
from pathlib import Path

import numpy as np
from scipy import signal
from scoring import table
from threadpoolctl import threadpool_limits

import keras_bclista as kb
from keras_bclista.io.nominal import nominal_setup
from keras_bclista.simulation.fullwave.recording import long_enough

STEEL = {
    "pitch_mm": 0.6,
    "element_width_mm": 0.5,
    "frequency_mhz": 5,
    "sampling_mhz": 25,
    "velocity": 5900,
    "shear_velocity": 3230,
}
WEDGE = {"wedge_angle_deg": 36, "first_element_height_mm": 5, "couplant_velocity": 2330}
# x and depth in mm, from below the dead zone to behind the wall.
REGIONS = {
    "cracks": [(-12, 12), (2, 21)],
    "sound_weld": [(15, 50), (0.1, 14)],
    "bump": [(-10, 10), (2, 15)],
}


def cost(name: str) -> list[str]:
    """Of one core, in a process of its own, once the kernel is compiled."""
    is_weld = name == "weld"
    setup = nominal_setup(STEEL | ({**WEDGE, "thickness_mm": 12} if is_weld else {}), 32, 1)
    setup = setup.replace(medium=setup.medium.replace(shear_velocity=3230))
    weld = kb.Weld(
        centre=33e-3, cap_width=16e-3, cap_height=1.5e-3, bead_width=3.5e-3, bead_height=1e-3
    )
    part = kb.Part(thickness=12e-3, weld=weld if is_weld else None)
    flaws = [kb.Hole(33 * is_weld, 6 + 1e3 * setup.medium.water_path, 1)]
    with threadpool_limits(1):
        kb.simulate_full_wave(setup, part, threads=1)
        start = time.process_time()
        kb.simulate_full_wave(
            long_enough(setup, 12e-3, 1 if is_weld else 2), part, flaws, threads=1
        )
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [name, f"{seconds:.1f}", f"{peak / 2**20:.2f}"]


def rebuilt(truth: dict, num_samples: int) -> tuple[kb.Setup, kb.Part, list]:
    """The other solver's probe rings like two band-pass filters of second order."""
    flags = STEEL | truth.get("flags", {}) | (WEDGE if "wedge" in truth else {})
    flags |= {key: truth[key] for key in ["water_path_mm"] if key in truth}
    setup = nominal_setup(flags, 32, num_samples)
    rate, band = 40 * setup.pulse.frequency, setup.pulse.frequency * np.array([0.675, 1.325])
    sections = np.tile(signal.butter(2, band, "bandpass", fs=rate, output="sos"), (2, 1))
    pulse = setup.pulse.replace(
        samples=signal.sosfilt(sections, signal.unit_impulse(640)), sampling_rate=rate
    )
    setup = setup.replace(pulse=pulse, medium=setup.medium.replace(shear_velocity=3230))
    part = kb.Part(thickness=1e-3 * truth["thickness_mm"])
    if weld := truth.get("weld"):
        sizes = {
            key: 1e-3 * weld[f"{key}_mm"] for key in kb.Weld.model_fields if f"{key}_mm" in weld
        }
        part = part.replace(weld=kb.Weld(centre=1e-3 * weld["centre_x_mm"], **sizes))
    elif top := truth.get("top"):
        part = part.replace(outline=(1e-3 * np.transpose([top["x_mm"], top["z_mm"]])).tolist())
    flaws = []
    for flaw in truth["flaws"]:
        x, z = flaw["x_mm"], flaw["z_mm"] + 1e3 * setup.medium.water_path
        if flaw["kind"] == "hole":
            flaws.append(kb.Hole(x, z, flaw["diameter_mm"]))
        else:
            flaws.append(kb.Crack(x, z, flaw["length_mm"], flaw["tilt_deg"]))
    return setup, part, flaws


def agreement(capture: Path, cells_per_wavelength: list[float]) -> list[str]:
    theirs = np.load(capture)["fmc"].astype(np.float32)
    setup, part, flaws = rebuilt(json.loads(capture.with_suffix(".json").read_text()), len(theirs))
    x, depth = 1e-3 * np.array(REGIONS[capture.stem])
    grid = kb.Grid.covering(setup.probe, x, depth + setup.medium.water_path, 0.15e-3)
    tfm, cells = kb.TFM(setup.replace(grid=grid)), []
    for count in cells_per_wavelength:
        cell_mm = 1e3 * setup.medium.speed("T") / setup.pulse.frequency / count
        ours = kb.simulate_full_wave(setup, part, flaws, cell_mm=cell_mm, probe_impedance=0)
        cells.append(f"{np.corrcoef(tfm(theirs).ravel(), tfm(ours).ravel())[0, 1]:.3f}")
    return [f"`{capture.stem}`", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="where the captures are")
    parser.add_argument(
        "--cells", type=float, nargs="+", default=[7, 8], help="to a shear wavelength"
    )
    given = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        table(["specimen", "seconds", "peak GiB"], pool.map(cost, ["plate", "weld"], 1))
    if given.folder:
        rows = (agreement(given.folder / "wave" / f"{name}.npz", given.cells) for name in REGIONS)
        table(["capture", *(f"{count:g} cells" for count in given.cells)], rows)


if __name__ == "__main__":
    main()
