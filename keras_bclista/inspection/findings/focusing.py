"""The back-projection between its pixels, and how well a shape of reflector explains it."""

import numpy as np
from scipy import ndimage

from keras_bclista.physics import rays
from keras_bclista.physics.setup import Setup

_FREQUENCIES = 9
_MARGIN_WAVELENGTHS = 3


class Patch:
    """The complex image around some positions."""

    def __init__(self, image: np.ndarray, setup: Setup, around: np.ndarray) -> None:
        self.setup, grid, pulse = setup, setup.grid, setup.pulse
        self._elements = setup.probe.element_x[setup.pair_mask.any(axis=0)]
        margin = _MARGIN_WAVELENGTHS * setup.wavelength
        rows, columns = (
            slice(*np.searchsorted(axis, [place.min() - margin, place.max() + margin]))
            for axis, place in [(grid.z, around.imag), (grid.x, around.real)]
        )
        pixels = grid.x[columns] + 1j * grid.z[rows, None]
        self._origin = pixels[0, 0]
        self._weights = self._rays(around.mean())[1] ** 2
        # A pixel is half a period deep, so only the image without its carrier can be interpolated.
        smooth = image[rows, columns] * self._carrier(self._rays(pixels)[0])
        self._spline = ndimage.spline_filter(smooth, output=complex, mode="nearest")

        spread = np.linspace(-1, 1, _FREQUENCIES) * 0.8
        power = 2.0 ** (-8 * spread**2)
        self._omega = 2 * np.pi * pulse.frequency * (1 + pulse.bandwidth * spread)
        self._power = power / power.sum()

    def _rays(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shallowest = self.setup.medium.water_path + self.setup.wavelength / 10
        lateral, depth = points.real[..., None], np.maximum(points.imag, shallowest)[..., None]
        return rays.one_way(self.setup, lateral - self._elements, depth)

    def _carrier(self, flight: np.ndarray) -> np.ndarray:
        mean = flight @ self._weights / self._weights.sum()
        return np.asarray(np.exp(4j * np.pi * self.setup.pulse.frequency * mean))

    def at(self, points: np.ndarray) -> np.ndarray:
        grid, offset = self.setup.grid, points - self._origin
        place = [offset.imag / grid.z_step, offset.real / grid.x_step]
        smooth = ndimage.map_coordinates(self._spline, place, mode="nearest", prefilter=False)
        return np.asarray(smooth / self._carrier(self._rays(points)[0]))

    def overlaps(self, points: np.ndarray) -> np.ndarray:
        """The Gram matrix: what a unit reflector at each point adds to the image at each other."""
        flight, gain = self._rays(points)
        gain /= np.linalg.norm(gain, axis=-1, keepdims=True)
        beams = gain * np.exp(-1j * self._omega[:, None, None] * flight)
        return np.tensordot(self._power, (beams @ beams.conj().swapaxes(1, 2)) ** 2, 1)

    def explained_by_points(self, points: np.ndarray) -> float:
        """The energy that the best fit of reflectors at these points accounts for."""
        values, gram = self.at(points), self.overlaps(points) + 0.01 * np.eye(len(points))
        return float(np.vdot(values, np.linalg.solve(gram, values)).real)

    def explained_by_line(self, ends: np.ndarray) -> float:
        """The same for one even, straight reflector."""
        count = int(np.clip(6 * abs(ends[1] - ends[0]) / self.setup.wavelength, 8, 64))
        return self._explained_by_sum(ends[0] + np.diff(ends) * (np.arange(count) + 0.5) / count)

    def explained_by_hole(self, top_and_centre: np.ndarray) -> float:
        """The same for the near side of a round one."""
        top, centre = top_and_centre
        turns = np.linspace(-1.3, 1.3, 25)
        return self._explained_by_sum(centre + (top - centre) * np.exp(1j * turns), np.cos(turns))

    def _explained_by_sum(self, points: np.ndarray, weights: np.ndarray | None = None) -> float:
        weights = np.ones(len(points)) if weights is None else weights
        energy = weights @ self.overlaps(points).real @ weights
        return float(abs(self.at(points) @ weights) ** 2 / energy)
