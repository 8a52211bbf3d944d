"""From a setup and a part to a capture."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
import scipy.fft

from keras_bclista import memory
from keras_bclista.errors import InputError
from keras_bclista.physics.outline import Part
from keras_bclista.physics.setup import Setup, require_setup
from keras_bclista.simulation.flaws import AnyFlaw, Grain, require_valid
from keras_bclista.simulation.fullwave import shapes, stepping
from keras_bclista.simulation.fullwave.coupling import Coupling, default_footprint, require_contact
from keras_bclista.simulation.fullwave.lanes import NUM_LANES
from keras_bclista.simulation.fullwave.mesh import SURFACE_OFFSET, Mesh, Window, build_mesh

CELLS_PER_WAVELENGTH = 8  # of the shear wave; see docs/results.md for what others give
_MIN_CELLS_PER_WAVELENGTH = 5
_PROBE_IMPEDANCE = 0.05  # over the metal's: a probe's face and its couplant, on steel
_PULSE_FLOOR = 1e-5  # of its peak, in time and in frequency; direct waves are 60 dB over a flaw
_HIGH_PASS = 0.25  # of the pulse's frequency; no probe sends a steady pressure
_RUN_OUT_PERIODS = 3  # after the last sample, in which the recording is faded out
_HEAD_START_CELLS = 8  # a wave on a grid has a faint precursor
_NOISE_FLOOR = 1e-18  # keeps the field from denormal numbers, which are slow
_BYTES_PER_SAMPLE_AND_PERIOD = 64  # two complex tables, of two frequencies for each period


def simulate_full_wave(
    setup: Setup,
    part: Part,
    flaws: Sequence[AnyFlaw] = (),
    grain: Grain | None = None,
    *,
    cell_mm: float | None = None,
    x_range_mm: tuple[float, float] | None = None,
    probe_impedance: float = _PROBE_IMPEDANCE,
    threads: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> np.ndarray:
    """Solve the elastic wave equation in the part, and return what the array records.

    Args:
        setup: The probe, pulse, metal, couplant, time axis and firings. Its medium needs a
            `shear_velocity`. Its grid and its views are not used.
        part: The cross-section, whose depth 0 lies `setup.medium.water_path` below the array.
        flaws: `Hole`, `Crack` and `Loss`, whose z is counted from the array's centre.
        grain: Makes the metal a patchwork of grains.
        cell_mm: By default an eighth of a shear wavelength. The cost goes with its inverse cube.
        x_range_mm: Is simulated too. Otherwise waves are absorbed soon after they have passed the
            probe, the flaws and the part's features, and any grain further out is not heard.
        probe_impedance: In contact, that of the probe's face over the metal's. It damps surface
            waves; 0 is a free surface.
        threads: Each takes 16 firings at a time. By default there is one for each core.
        progress: Gets (done, total).

    Returns:
        (time, receiver, transmitter or firing), without noise. It is an element's mean velocity
        times the metal's impedance, for a pressure of 1.
    """
    require_setup(setup, "simulate_full_wave")
    # The transform back to time is a matrix, which grows with the square of an A-scan's length.
    num_periods = setup.sampling.num_samples * setup.pulse.frequency / setup.sampling.rate
    needed = _BYTES_PER_SAMPLE_AND_PERIOD * setup.sampling.num_samples * num_periods
    needed += 16 * math.prod(setup.fmc_shape)
    memory.require_memory(needed, "the simulation", "use fewer elements or samples")
    medium, cell = setup.medium, _cell(setup, part, cell_mm)
    require_valid(flaws, grain)
    require_contact(setup, part)
    footprint = default_footprint(setup, part)
    in_couplant = medium.density_ratio * medium.couplant_velocity / medium.velocity
    impedance = in_couplant if medium.water_path else probe_impedance
    window = _window(setup, part, flaws, footprint, x_range_mm or ())
    mesh = build_mesh(setup, part, flaws, grain, window, cell, footprint, impedance)
    if not len(mesh.ports.node):
        raise InputError("no sound reaches the part's top surface; check the array and the part")
    return _Run(setup, mesh, Coupling(setup, mesh, footprint), progress).capture(threads)


def _cell(setup: Setup, part: Part, cell_mm: float | None) -> float:
    """A little smaller than asked, so that the back wall lies on the grid as the top does."""
    wavelength = setup.medium.speed("T") / setup.pulse.frequency
    largest = 1e3 * wavelength / _MIN_CELLS_PER_WAVELENGTH
    if cell_mm is not None and not 0 < cell_mm <= largest:
        raise InputError(f"`cell_mm` must be above 0 and at most {largest:.3g}, not {cell_mm}")
    cell = 1e-3 * cell_mm if cell_mm else wavelength / CELLS_PER_WAVELENGTH
    if not part.thickness:
        return cell
    return part.thickness / (
        math.ceil(part.thickness / cell + 2 * SURFACE_OFFSET) - 2 * SURFACE_OFFSET
    )


def _window(
    setup: Setup,
    part: Part,
    flaws: Sequence[AnyFlaw],
    footprint: tuple[float, float],
    asked_mm: Sequence[float],
) -> Window:
    """Around all that could send an echo back in time. A wave that passes it never returns."""
    medium, weld = setup.medium, part.weld
    outlines = [shapes.flaw_outline(flaw, part, medium.water_path) for flaw in flaws]
    for flaw, outline in zip(flaws, outlines, strict=True):
        x, depth = outline.real, outline.imag
        if not np.any((depth > part.top(x)) & (depth < part.back(x))):
            raise InputError(f"{flaw} lies outside the part; z is counted from the array's centre")
    half_weld = max(weld.cap_width, weld.bead_width) / 2 if weld else 0
    features = np.concatenate(
        [
            footprint,
            1e-3 * np.array(asked_mm),
            *(outline.real for outline in outlines),
            part.sides or (),
            np.reshape(part.outline, (-1, 2))[:, 0],
            [weld.centre - half_weld, weld.centre + half_weld] if weld else (),
        ]
    )
    height = max(
        medium.water_path - setup.probe.element_z.max() + np.nanmin([0, *part.top(footprint)]), 0
    )
    in_metal = setup.sampling.end_time - setup.pulse.delay + setup.pulse.half_duration(_PULSE_FLOOR)
    reach = max(medium.velocity * (in_metal / 2 - height / medium.couplant_velocity), 0)
    features = features.clip(footprint[0] - reach, footprint[1] + reach)
    # Grain is heard as far out as it is imaged, and the back wall's echo does not graze the sides.
    wavelength = medium.velocity / setup.pulse.frequency
    margin = max(wavelength, min(part.thickness or reach, reach) / 3)
    left, right = features.min() - margin, features.max() + margin
    return Window(left, right, np.nanmax([0, *part.top(footprint)]) + reach)


class _Run:
    """One mesh's response to all firings. Its time starts when the first load does.

    Leapfrog steps of dt answer a frequency f as the true equations answer sin(pi f dt) / (pi dt).
    So loads and echoes are taken at those frequencies, which leaves no error from the time step.
    """

    def __init__(
        self,
        setup: Setup,
        mesh: Mesh,
        coupling: Coupling,
        progress: Callable[[int, int], None] | None,
    ) -> None:
        self._setup, self._mesh, self._coupling, self._progress = setup, mesh, coupling, progress
        pulse, count = setup.pulse, setup.probe.num_elements
        laws = [(firing.delays, firing.weights) for firing in setup.firings]
        delays, weights = (
            np.transpose(laws, (1, 2, 0)) if laws else (np.zeros((count, count)), np.eye(count))
        )
        self._interval = stepping.STEPS_PER_SAMPLE * mesh.step
        self._run_out = _RUN_OUT_PERIODS / pulse.frequency
        lead = pulse.half_duration(_PULSE_FLOOR) + self._run_out
        self._origin = pulse.delay + 2 * coupling.delays.min() + delays.min() - lead
        duration = max(setup.sampling.end_time - self._origin, 0) + self._run_out
        self._num_samples = math.ceil(duration / self._interval)
        # The transforms are circular, so they also hold all that comes before and after.
        early = max(self._origin - setup.sampling.start_time, 0)
        whole = max(duration, 2 * lead + np.ptp(delays) + np.ptp(coupling.delays))
        period = whole + np.ptp(coupling.delays) + early + self._run_out
        self._length = scipy.fft.next_fast_len(math.ceil(period / self._interval) + 4, real=True)

        stepped = scipy.fft.rfftfreq(self._length, self._interval)
        true = np.sin(np.pi * stepped * mesh.step) / (np.pi * mesh.step)
        times = np.arange(-lead, lead, mesh.step)
        spectrum = np.exp(-2j * np.pi * np.outer(true, times)) @ pulse.waveform(times)[:, 0]
        spectrum *= 1 - np.exp(-((true / (_HIGH_PASS * pulse.frequency)) ** 2))
        band = np.flatnonzero(np.abs(spectrum[:-1]) > _PULSE_FLOOR * np.abs(spectrum).max())
        self._band = slice(band[0], band[-1] + 1)
        self._stepped, self._true = stepped[self._band], true[self._band]
        lag = lead + delays - delays.min()
        sent = weights * np.exp(-2j * np.pi * self._true[:, None, None] * lag)
        scale = spectrum[self._band, None, None] / stepping.STEPS_PER_SAMPLE
        self._sent = (scale * sent).astype(np.complex64)  # (frequency, element, firing)
        self._done = 0
        self._stop = threading.Event()

    def capture(self, threads: int | None) -> np.ndarray:
        setup, num_ports = self._setup, len(self._mesh.ports.node)
        batches = range(0, self._sent.shape[2], NUM_LANES)
        threads = min(threads or os.cpu_count() or 1, len(batches))
        per_thread = (
            4
            * NUM_LANES
            * (5 * self._mesh.coefficients[..., 0].size + 5 * self._length * num_ports)
        )
        needed = threads * per_thread + 32 * len(self._true) * num_ports * setup.probe.num_elements
        memory.require_memory(needed, "the simulation", "use fewer elements or samples")
        self._loads = self._coupling.loads(self._true).astype(np.complex64, copy=False)
        self._advance = stepping.compiled_advance()
        with ThreadPoolExecutor(threads) as pool:
            try:
                heard = np.concatenate(list(pool.map(self._heard, batches)), axis=2)
            finally:  # after Ctrl-C or an error, the pool waits for its threads
                self._stop.set()
        if setup.medium.water_path:
            heard += self._coupling.rigid_echo(self._loads) @ self._sent
        weight = 2 * np.cos(np.pi * self._stepped * self._mesh.step) / self._length
        weight *= self._mesh.cell / self._coupling.width
        lags = setup.sampling.times - self._origin
        synthesis = weight * np.exp(2j * np.pi * np.outer(lags, self._true))
        return np.ascontiguousarray(np.tensordot(synthesis.astype(np.complex64), heard, 1).real)

    def _heard(self, first_firing: int) -> np.ndarray:
        """(frequency, receiver, firing), for the next 16 firings."""
        mesh, ports = self._mesh, self._mesh.ports
        sent = self._sent[..., first_firing : first_firing + NUM_LANES]
        cells, fields = np.divmod(ports.node, stepping.NUM_FIELDS)
        per_pressure = (
            ports.weight
            * mesh.coefficients.reshape(-1, stepping.NUM_COEFFICIENTS)[
                cells, stepping.INVERSE_MASS_X + fields
            ]
        )
        # The spline starts a sample late, and rounds the load off.
        cycles = self._stepped * self._interval
        unsmoothed = (np.exp(-2j * np.pi * cycles) / np.sinc(cycles) ** 4).astype(np.complex64)
        spectra = np.zeros((self._length // 2 + 1, len(cells), NUM_LANES), np.complex64)
        spectra[self._band, :, : sent.shape[2]] = self._loads @ (sent * unsmoothed[:, None, None])
        spectra *= per_pressure[:, None].astype(np.float32)
        pushes = np.ascontiguousarray(scipy.fft.irfft(spectra, self._length, axis=0))

        velocities = self._stepped_through(pushes)
        remaining = (self._num_samples - np.arange(self._num_samples)) * self._interval
        fade = np.sin(np.pi / 2 * np.minimum(remaining / self._run_out, 1)) ** 2
        velocities *= np.outer(fade, ports.weight).astype(np.float32)[..., None]
        spectra = scipy.fft.rfft(velocities[..., : sent.shape[2]], self._length, axis=0)[self._band]
        courant = self._setup.medium.velocity * mesh.step / mesh.cell
        half_a_step_late = courant * np.exp(-1j * np.pi * self._stepped * mesh.step)
        return np.asarray(
            self._loads.swapaxes(1, 2) @ spectra * half_a_step_late[:, None, None], np.complex64
        )

    def _stepped_through(self, pushes: np.ndarray) -> np.ndarray:
        """(sample, port, lane): the ports' velocities."""
        mesh, (num_x, num_z, _) = self._mesh, self._mesh.coefficients.shape
        size = num_x * num_z * stepping.NUM_FIELDS * NUM_LANES
        spare = np.resize(
            np.random.default_rng(0).normal(0, _NOISE_FLOOR, 1009).astype(np.float32),
            size + NUM_LANES,
        )
        state = spare[-spare.ctypes.data // 4 % NUM_LANES :][:size]  # starts on a cache line
        first_port = np.searchsorted(
            mesh.ports.node, stepping.NUM_FIELDS * num_z * np.arange(num_x + 1)
        )
        velocities = np.zeros((self._num_samples, *pushes.shape[1:]), np.float32)
        head_start = _HEAD_START_CELLS * mesh.cell / self._setup.medium.velocity
        total = self._num_samples * math.ceil(self._sent.shape[2] / NUM_LANES)
        for sample, recorded in enumerate(velocities):
            if self._stop.is_set():
                raise CancelledError
            # A cell matters once sound can be there, and for as long as its echo can come back.
            horizon = min(sample + 1, self._num_samples - sample) * self._interval + head_start
            loads = mesh.ports.node, first_port, pushes[sample : sample + 4]
            self._advance(state, mesh.coefficients, np.float32(horizon), *loads, recorded)
            self._done += 1
            if self._progress:
                self._progress(min(self._done, total), total)
        return velocities
