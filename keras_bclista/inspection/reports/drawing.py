"""The lines of the part that pictures draw."""

import numpy as np

from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup

_POINTS = 257


def part_lines(setup: Setup, along_mm: float = 0.0) -> dict[str, np.ndarray]:
    """By name, x + 1j depth in mm, with NaN between pieces. The array has moved by `along_mm`."""
    part = (setup.part or Part()).seen_from(1e-3 * along_mm)
    if not (part.is_polygon or part.thickness):
        part = part.replace(thickness=setup.medium.thickness)
    if not (setup.part or setup.is_angled):
        return {}
    left, right = setup.grid.x[[0, -1]] + setup.wavelength * np.array([-2, 2])
    deepest = setup.grid.z[-1] - setup.medium.water_path + 2 * setup.wavelength
    if part.span[0] >= right or part.span[1] <= left:
        return {}
    lines = {"outline": part.boundary(left, right, deepest, (right - left) / _POINTS)}
    if (weld := part.weld) and part.thickness:
        plate, heights = part.replace(weld=None), np.array([0, part.thickness])
        faces = [weld.centre + side * weld.half_width(heights) for side in (-1, 1, 0)]
        one, other, centre = (x + 1j * (plate.back(x) - heights) for x in faces)
        lines |= {"bevel": np.concatenate([one, [np.nan], other]), "centre line": centre}
    return {name: 1e3 * line for name, line in lines.items()}
