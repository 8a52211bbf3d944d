"""Draws TFM beside BC-LISTA, on the first huddled scenes of arim's measured hole."""

import argparse
from pathlib import Path

import numpy as np
from crowded import images_of
from crowded_scenes import scenes_of
from matplotlib.figure import Figure

_NUM_SCENES = 3
_SHOWN_DB = 30
_METHODS = {"TFM": "TFM", "BC-LISTA v2": "BC-LISTA"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the captures are")
    parser.add_argument("--out", type=Path, default=Path("docs/images/crowded.png"))
    given = parser.parse_args()
    every = scenes_of(given.folder, "reserved", "huddled", _NUM_SCENES)
    scenes = next(each for each in every if each.name.startswith("reflector_v7"))
    figure = Figure((10, 5.6), layout="constrained")
    rows = figure.subplots(len(_METHODS), _NUM_SCENES, sharex=True, sharey=True)
    for row, (method, label) in zip(rows, _METHODS.items(), strict=True):
        images, setup = images_of(method, scenes.capture, scenes.region)
        for number, (axes, image, case) in enumerate(zip(row, images, scenes.cases, strict=True)):
            levels = 20 * np.log10(image / image.max() + 1e-9)
            shown = axes.pcolormesh(
                1e3 * setup.grid.x, 1e3 * setup.grid.z, levels, cmap="magma", vmin=-_SHOWN_DB
            )
            places = 1e3 * case["places"]
            axes.plot(places.real, places.imag, "o", ms=13, mfc="none", mec="cyan", mew=0.8)
            axes.set(title=f"{label}, scene {number + 1}", aspect="equal")
    rows[0, 0].invert_yaxis()
    figure.supxlabel("x (mm)")
    figure.supylabel("depth (mm)")
    figure.colorbar(shown, ax=rows, label="dB", shrink=0.8)
    figure.savefig(given.out, dpi=90)


if __name__ == "__main__":
    main()
