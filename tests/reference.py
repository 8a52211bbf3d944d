"""The paper's equations written out directly. Nothing here comes from the package."""

import itertools

import numpy as np
from curved_reference import curved_ray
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


def dense_matrix_of_views(setup):
    """The same for any geometry. Columns are (view, z, x, channel)."""
    pulse, grid, count = setup.pulse, setup.grid, setup.probe.num_elements
    time = setup.sampling.start_time + np.arange(setup.sampling.num_samples) / setup.sampling.rate
    alpha = (np.pi * pulse.frequency * pulse.bandwidth) ** 2 / (4 * np.log(2))
    alive = np.array([element not in setup.probe.dead_elements for element in range(count)])

    def gabor(lag):
        return np.exp(-alpha * lag**2 + 2j * np.pi * pulse.frequency * lag)

    def wavefront(firing, flight, gain):
        """The sum of the elements' waves, at its group delay near their stationary time."""
        used = np.flatnonzero(alive * firing.weights)
        times, sizes = (flight + firing.delays)[used], (gain * firing.weights)[used]
        if len(used) == 1:
            return times[0], sizes[0]
        start = times[np.abs(np.gradient(times, element_places(setup.probe)[used])).argmin()]
        late = np.average(times - start, weights=sizes * gabor(start - times)).real
        arrival = start + np.clip(late, -1 / pulse.frequency, 1 / pulse.frequency)
        return arrival, sizes @ gabor(arrival - times)

    columns = []
    for view in setup.views:
        legs_out, legs_back = view.split("-")
        for z in grid.z_start + grid.z_step * np.arange(grid.num_z):
            for x in grid.x_start + grid.x_step * np.arange(grid.num_x):
                out, back = (ray(setup, x, z, legs) for legs in (legs_out, legs_back[::-1]))
                if setup.firings:
                    delays, gains = np.transpose([wavefront(each, *out) for each in setup.firings])
                    out = delays.real, gains
                lag = time[:, None, None] - back[0][:, None] - out[0] - pulse.delay
                echo = gabor(lag) * np.outer(
                    back[1] * alive, out[1] * (setup.firings != () or alive)
                )
                if not setup.firings and legs_out != legs_back[::-1]:
                    echo = echo + echo.swapaxes(1, 2)
                columns += [echo.real, echo.imag][: 1 + setup.quadrature]
    return np.stack([column.ravel() for column in columns], axis=1)


def element_places(probe):
    even = (np.arange(probe.num_elements) - (probe.num_elements - 1) / 2) * probe.pitch
    return np.array(probe.positions or even)


def ray(setup, x, z, legs):
    """Each element's time and amplitude, by bisection and by solving the boundary conditions."""
    probe, medium, frequency = setup.probe, setup.medium, setup.pulse.frequency
    if setup.part:
        found = [curved_ray(setup, place, x, z, legs) for place in element_places(probe)]
        gains = [gain * coefficients(medium, slownesses, legs) for _, gain, slownesses in found]
        return np.array([time for time, *_ in found]), np.array(gains)
    speed = {"L": medium.velocity, "T": medium.shear_velocity}
    depth, along = z - medium.water_path, element_places(probe)
    last = depth if len(legs) % 2 else medium.thickness - depth
    crossed = [medium.thickness] * (len(legs) - 1) + [last]
    in_couplant = medium.water_path + along * np.sin(probe.tilt)
    heights = np.array([in_couplant, *(np.full(len(along), height) for height in crossed)])
    first = medium.couplant_velocity if medium.water_path else speed[legs[0]]
    speeds = np.array([first, *(speed[leg] for leg in legs)])[:, None]

    def reach(slowness):
        return np.sum(heights * np.tan(np.arcsin(slowness * speeds)), axis=0)

    slowness, step = np.zeros(len(along)), 0.5 / speeds.max()
    for _ in range(50):
        slowness += step * np.sign(x - along * np.cos(probe.tilt) - reach(slowness))
        step /= 2
    angles = np.arcsin(slowness * speeds)
    lengths = heights / np.cos(angles)

    widening = (reach(slowness + 1e-11) - reach(slowness - 1e-11)) / 2e-11
    off_axis = angles[0] - probe.tilt
    gain = speeds[-1] / np.sqrt(frequency * widening) * np.cos(off_axis) / np.cos(angles[0])
    gain = gain * np.sinc(probe.element_width * frequency * np.sin(off_axis) / first)
    gain = gain * 10 ** (-medium.attenuation * lengths[1:].sum(axis=0) / 20)
    if medium.shear_velocity:
        gain = gain * [coefficients(medium, [each] * len(legs), legs) for each in slowness]
    return np.sum(lengths / speeds, axis=0), gain


def coefficients(medium, slownesses, legs):
    """The product of a ray's transmission and reflections, in a solid of unit density."""
    shear, lame = medium.shear_velocity**2, medium.velocity**2 - 2 * medium.shear_velocity**2

    def wave(mode, going, p):
        """A unit wave's normal displacement, and its normal and shear stress."""
        speed = medium.velocity if mode == "L" else medium.shear_velocity
        q = going * np.conj(np.sqrt(complex(speed**-2 - p**2)))
        u_x, u_z = speed * np.array([p, q] if mode == "L" else [going * q, -going * p])
        normal = lame * (p * u_x + q * u_z) + 2 * shear * q * u_z
        return np.array([u_z, normal, shear * (q * u_x + p * u_z)])

    def entering(p):
        # Unit pressure arrives, and a wave that goes back makes up the rest.
        give = 0.0
        if medium.water_path:
            down = np.sqrt(medium.couplant_velocity**-2 - p**2)
            give = medium.density_ratio / down
        waves = np.array([wave(mode, 1, p) for mode in "LT"]).T
        return np.linalg.solve([waves[1] + give * waves[0], waves[2]], [1, 0])

    total = entering(slownesses[0])["LT".index(legs[0])] / entering(0)[0]
    total *= 1 if legs[0] == "L" else -1
    for slowness, (incident, reflected) in zip(
        slownesses[1:], itertools.pairwise(legs), strict=True
    ):
        returning = np.array([wave(mode, -1, slowness)[1:] for mode in "LT"]).T
        total *= np.linalg.solve(returning, -wave(incident, 1, slowness)[1:])["LT".index(reflected)]
    return total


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
