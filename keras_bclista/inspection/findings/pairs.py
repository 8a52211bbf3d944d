"""Two reflectors so close that the grid shows them as one, told apart between its pixels."""

from dataclasses import replace

import numpy as np

from keras_bclista.inspection.findings.focusing import Patch, best_fit
from keras_bclista.inspection.findings.frame import Echo, Feature, Frame

_LEAST_SIGNIFICANCE = 12
# Shares of the image's energy around the echo. A real reflector is no perfect point either, but
# its misfit is not one that a second point removes.
_LEFT_BY_ONE, _OF_THAT_LEFT_BY_TWO = 0.025, 0.15
_LINE_MAY_LEAVE_MORE = 0.8  # it has fewer values to fit
_ALONG_A_LINE = (np.arange(10) + 0.5) / 10
# Errors in the elements' directivity widen one point's spot as much as a closer pair would.
_NEAREST_SPOTS, _MOST_UNEQUAL = 0.5, 3.0


def split(frame: Frame, seed: Echo) -> list[Feature] | None:
    """Two points or a short face, if that explains a lone echo and one point does not."""
    spot, wavelength = frame.spot(seed.position), frame.setup.wavelength
    has_company = any(
        echo is not seed
        and echo.amplitude > seed.amplitude / 4
        and abs(echo.position - seed.position) < 2 * spot
        for echo in frame.echoes
    )
    if has_company or seed.significance < _LEAST_SIGNIFICANCE:
        return None
    patch = Patch(frame.image, frame.setup, np.array([seed.position]))
    centre, across = patch.summit(seed.position)[0], 1j * frame.beam(seed.position)
    offsets = (
        np.linspace(-1.2, 1.2, 7) * spot - 1j * np.linspace(-0.5, 0.5, 3)[:, None] * wavelength
    )
    around = centre + across * offsets.ravel()
    grid = frame.setup.grid
    is_imaged = (grid.x[1] < around.real) & (around.real < grid.x[-2])
    if not np.all(is_imaged & (grid.z[1] < around.imag) & (around.imag < grid.z[-2])):
        return None
    left_by_one = patch.fit(np.array([centre]), around)[1]
    if left_by_one < _LEFT_BY_ONE:
        return None
    start = centre + across * spot * np.array([-0.3, 0.3])
    pair = best_fit(lambda places: 1 / patch.fit(places, around)[1], start, wavelength, 0.02)[0]
    values, left_by_two = patch.fit(pair, around)
    sizes = np.abs(values)
    if (
        left_by_two > min(_OF_THAT_LEFT_BY_TWO * left_by_one, _LEFT_BY_ONE)
        or not _NEAREST_SPOTS * spot < abs(pair[1] - pair[0]) < 1.5 * spot
        or sizes.max() > _MOST_UNEQUAL * sizes.min()
    ):
        return None

    def line_fit(ends: np.ndarray) -> float:
        return 1 / patch.fit(ends[0] + np.diff(ends) * _ALONG_A_LINE, around, evenly=True)[1]

    # A short face looks most like two equal points in phase, a root of three closer than its ends.
    if abs(values[0] - values[1]) < sizes.mean():
        ends, merit = best_fit(
            line_fit, pair.mean() + 3**0.5 * (pair - pair.mean()), wavelength, 0.02
        )
        if merit * left_by_two > _LINE_MAY_LEAVE_MORE:
            return [Feature("planar", ends[0], ends[1], seed.amplitude, [seed])]
    louder, other = (
        Feature("point", complex(pair[place]), complex(pair[place]), float(sizes[place]), [])
        for place in np.argsort(-sizes)
    )
    return [replace(louder, echoes=[seed]), other]
