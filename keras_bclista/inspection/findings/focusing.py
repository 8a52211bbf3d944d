"""The back-projection between its pixels, and how well a shape of reflector explains it."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, optimize

from keras_bclista.inspection.inspector.gram import mask_terms
from keras_bclista.physics import rays
from keras_bclista.physics.rays import Route
from keras_bclista.physics.setup import Setup

_MARGIN_WAVELENGTHS = 3


class Patch:
    """The complex image around some positions."""

    def __init__(self, image: np.ndarray, setup: Setup, around: np.ndarray) -> None:
        self.setup, grid, mask = setup, setup.grid, setup.pair_mask
        self._live = mask.any(axis=0), mask.any(axis=1)
        self._terms = mask_terms(setup)
        margin = _MARGIN_WAVELENGTHS * setup.wavelength
        rows, columns = (
            slice(*np.searchsorted(axis, [place.min() - margin, place.max() + margin]))
            for axis, place in [(grid.z, around.imag), (grid.x, around.real)]
        )
        pixels = grid.x[columns] + 1j * grid.z[rows, None]
        self._origin = pixels[0, 0]
        centre = self._route(around.mean())
        self._weights = [np.abs(gain) ** 2 for gain in (centre.out_gain, centre.back_gain)]
        self._two_way = len(rays.both_ways(setup, setup.views[0], centre)) > 1
        self._omega, self._power = setup.pulse.band()
        # A pixel is half a period deep, so only the image without its carrier can be interpolated.
        smooth = image[rows, columns] * self._carrier(self._route(pixels))
        self._spline = ndimage.spline_filter(smooth, output=complex, mode="nearest")

    def _route(self, points: np.ndarray) -> Route:
        """With gains of unit norm."""
        shallowest = self.setup.top_z(points.real) + self.setup.wavelength / 10
        legs = rays.route(self.setup, points.real, np.maximum(points.imag, shallowest))
        out, back = (gain * live for gain, live in zip(legs[1::2], self._live, strict=True))
        out, back = (g / (np.linalg.norm(g, axis=-1, keepdims=True) + 1e-300) for g in (out, back))
        return Route(legs.out_time, out, legs.back_time, back)

    def _carrier(self, legs: Route) -> np.ndarray:
        mean = legs.out_time @ self._weights[0] + legs.back_time @ self._weights[1]
        return np.asarray(np.exp(2j * np.pi * self.setup.pulse.frequency * mean))

    def with_overlaps(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The image at the points, and the Gram matrix: what a reflector at each adds there."""
        legs = self._route(points)

        def beams(time: np.ndarray, gain: np.ndarray) -> np.ndarray:
            return gain.astype(np.complex64) * rays.turned(-self._omega[:, None, None] * time)

        def sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.asarray(first @ second.conj().swapaxes(1, 2))

        out = beams(*legs[:2])
        back = out if legs.back_time is legs.out_time else beams(*legs[2:])
        terms = sum(
            value * sums(out * of_firings, there) * sums(back * of_receivers, again)
            for value, of_firings, of_receivers in self._terms
            for there, again in [(out, back), (back, out)][: 1 + self._two_way]
        )
        gram = np.tensordot(self._power, terms, 1)
        norms = np.sqrt(gram.diagonal().real) + 1e-300
        return self._at(points, legs), gram / norms / norms[:, None]

    def at(self, points: np.ndarray) -> np.ndarray:
        return self._at(points, self._route(points))

    def _at(self, points: np.ndarray, legs: Route) -> np.ndarray:
        grid, offset = self.setup.grid, points - self._origin
        place = [offset.imag / grid.z_step, offset.real / grid.x_step]
        smooth = ndimage.map_coordinates(self._spline, place, mode="nearest", prefilter=False)
        return np.asarray(smooth / self._carrier(legs))

    def summit(self, near: complex) -> tuple[complex, complex]:
        """Where the image peaks, which its phase depends on, and its value there."""
        for reach in (0.25, 0.05):
            steps = np.linspace(-reach, reach, 9) * self.setup.wavelength
            trials = (near + steps + 1j * steps[:, None]).ravel()
            values = self.at(trials)
            near = trials[np.abs(values).argmax()]
        return near, values[np.abs(values).argmax()]

    def explained_by_points(self, points: np.ndarray) -> float:
        """The energy that the best fit of reflectors at these points accounts for."""
        values, gram = self.with_overlaps(points)
        gram += 0.01 * np.eye(len(points))
        return float(np.vdot(values, np.linalg.solve(gram, values)).real)

    def fit(
        self, points: np.ndarray, around: np.ndarray, evenly: bool = False
    ) -> tuple[np.ndarray, float]:
        """The reflectors at `points` that best give the image `around`, and the share left over."""
        values, gram = self.with_overlaps(np.concatenate([points, around]))
        image, responses = values[len(points) :], gram[len(points) :, : len(points)]
        responses = responses.sum(axis=1, keepdims=True) if evenly else responses
        sizes = np.linalg.lstsq(responses, image)[0]
        return sizes, float(np.linalg.norm(image - responses @ sizes) / np.linalg.norm(image)) ** 2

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
        values, gram = self.with_overlaps(points)
        return float(abs(values @ weights) ** 2 / (weights @ gram.real @ weights))


def best_fit(
    explained: Callable[[np.ndarray], float],
    pair: np.ndarray,
    wavelength: float,
    tolerance: float = 1e-3,
) -> tuple[np.ndarray, float]:
    """The two positions near `pair` that explain the most, and how much."""
    direction = np.exp(1j * np.angle(pair[1] - pair[0]))

    def moved(shifts: np.ndarray) -> np.ndarray:
        return np.asarray(pair + wavelength * direction * (shifts[::2] + 1j * shifts[1::2]))

    simplex = np.vstack([np.zeros(4), np.diag([-0.25, 0.06, 0.25, 0.06])])
    found = optimize.minimize(
        lambda shifts: -np.log(explained(moved(shifts)) + 1e-300) + 1e-3 * shifts @ shifts,
        np.zeros(4),
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "xatol": 0.015, "fatol": tolerance},
    )
    return moved(found.x), explained(moved(found.x))
