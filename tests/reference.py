"""The paper's equations written out directly. Nothing here comes from the package."""

import numpy as np
from scipy import optimize


def dense_matrix(setup, analytic_pulse=None):
    """Equations (1) and (3). Rows are (time, receiver, transmitter), columns (z, x, channel)."""
    probe, pulse, medium, grid = setup.probe, setup.pulse, setup.medium, setup.grid
    count = probe.num_elements
    time = setup.sampling.start_time + np.arange(setup.sampling.num_samples) / setup.sampling.rate
    elements = (np.arange(count) - (count - 1) / 2) * probe.pitch
    alpha = (np.pi * pulse.frequency * pulse.bandwidth) ** 2 / (4 * np.log(2))
    wavelength = medium.velocity / pulse.frequency
    used = np.ones((count, count))
    for element in probe.dead_elements:
        used[element, :] = used[:, element] = 0
    for first, second in setup.missing_pairs:
        used[first, second] = used[second, first] = 0

    columns = []
    for z in grid.z_start + grid.z_step * np.arange(grid.num_z):
        for x in grid.x_start + grid.x_step * np.arange(grid.num_x):
            distance = np.sqrt((x - elements) ** 2 + z**2)
            gain = 10 ** (-medium.attenuation * distance / 20)
            if probe.element_width:
                sine = (x - elements) / distance
                gain *= np.sinc(probe.element_width * sine / wavelength) * z / distance
            if medium.beam_spread:
                gain *= np.sqrt(wavelength / distance)
            flight = (distance[:, None] + distance[None, :]) / medium.velocity
            lag = time[:, None, None] - flight - pulse.delay
            gabor = np.exp(-alpha * lag**2 + 2j * np.pi * pulse.frequency * lag)
            echo = used * np.outer(gain, gain) * (analytic_pulse(lag) if analytic_pulse else gabor)
            columns += [echo.real, echo.imag][: 1 + setup.quadrature]
    return np.stack([column.ravel() for column in columns], axis=1)


def proximal_gradient(
    matrix, data, weight, lipschitz, steps, channels=1, momentum=True, positive=False
):
    """Beck and Teboulle's FISTA, or ISTA without `momentum`."""
    x = point = np.zeros(matrix.shape[1])
    t = 1.0
    for _ in range(steps):
        moved = (point - matrix.T @ (matrix @ point - data) / lipschitz).reshape(-1, channels)
        if positive:
            moved = np.maximum(moved, 0)
        size = np.maximum(np.linalg.norm(moved, axis=1, keepdims=True), 1e-300)
        new = (moved / size * np.maximum(size - weight / lipschitz, 0)).ravel()
        new_t = (1 + np.sqrt(1 + 4 * t * t)) / 2
        point = new + momentum * (t - 1) / new_t * (new - x)
        x, t = new, new_t
    return x


def relative_error(actual, expected):
    expected = np.asarray(expected, float).ravel()
    return np.linalg.norm(np.asarray(actual, float).ravel() - expected) / np.linalg.norm(expected)


def refracted_time(lateral, depth, water_path, water_speed, speed):
    """Fermat's principle, by a search over the point of entry."""

    def microseconds(entry_mm):
        in_water = np.hypot(entry_mm * 1e-3, water_path) / water_speed
        return 1e6 * (in_water + np.hypot(lateral - entry_mm * 1e-3, depth - water_path) / speed)

    return 1e-6 * optimize.minimize_scalar(microseconds, bracket=(-1, 1), tol=1e-10).fun
