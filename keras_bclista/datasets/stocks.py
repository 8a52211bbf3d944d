"""Back-projections of single flaws, straight from the rays: no capture is ever made."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from keras import ops

from keras_bclista.operators.traced.gram import Gram
from keras_bclista.operators.traced.rays import Legs, RoundTrips
from keras_bclista.physics import rays
from keras_bclista.physics.rays import Route
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.scenes import Scene

NUM_FLAWS, NUM_NOISE_IMAGES = 192, 24
_SPREAD = np.linspace(-1, 1, 21)  # frequencies about the centre, in bandwidths


class Stock(NamedTuple):
    """One geometry's material, in the units of an `Update`. Images are complex (item, z, x)."""

    gram: np.ndarray
    overlap: float
    spot: float  # in pixels
    images: np.ndarray
    targets: np.ndarray
    noise: np.ndarray


class Imager:
    """Images as columns of the Gram matrix."""

    def __init__(self, setup: Setup) -> None:
        self.setup, pulse = setup, setup.pulse
        self.frequencies = pulse.frequency * (1 + pulse.bandwidth * _SPREAD)
        self.spectrum = 2.0 ** (-4 * _SPREAD**2)
        self.spectrum /= np.linalg.norm(self.spectrum)
        self.sums = Gram(setup, 2 * np.pi * self.frequencies, self.spectrum**2)
        self.pixels = self.route((setup.grid.x + 1j * setup.grid.z[:, None]).ravel())
        gram = self.product(self.pixels, self.spectrum)
        self.norms = np.sqrt(gram.diagonal().real) + 1e-12
        self.gram = gram / np.outer(self.norms, self.norms).astype(np.float32)

    def route(self, places: np.ndarray, setup: Setup | None = None) -> Route:
        legs = rays.route(setup or self.setup, places.real, places.imag)
        out, back = (g / (np.linalg.norm(g, axis=-1, keepdims=True) + 1e-30) for g in legs[1::2])
        return Route(legs.out_time, out, legs.back_time, back)

    def trips(self, route: Route) -> RoundTrips:
        rate = self.setup.sampling.rate
        out, back = (
            Legs(
                *map(
                    ops.convert_to_tensor,
                    np.array([rate * time, np.abs(gain), np.angle(gain)], "float32"),
                )
            )
            for time, gain in (route[:2], route[2:])
        )
        return RoundTrips(out, back)

    def product(self, route: Route, spectrum: np.ndarray) -> np.ndarray:
        """(pixel, point), for points whose echoes have this complex `spectrum`."""
        terms = self.sums.by_frequency(self.trips(self.pixels), self.trips(route))
        weights = np.complex64(self.spectrum * spectrum.conj()) / (1 + self.sums.is_two_way)
        return np.tensordot(weights, terms.real, 1) + 1j * np.tensordot(weights, terms.imag, 1)

    def image(
        self, places: np.ndarray, strength: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """With errors in speed, pulse and elements, and a reflector that is no perfect point."""
        pulse = self.setup.pulse
        route, error = (
            self.route(places),
            rng.uniform(-0.005, 0.005) * min(1, 40 / self.setup.probe.num_elements),
        )
        sides = []
        for time, gain in (route[:2], route[2:]):
            count = gain.shape[-1]
            bend = time - np.average(time, axis=-1, weights=np.abs(gain) ** 2 + 1e-30)[:, None]
            scatter = 1 + 0.06 * (rng.standard_normal(count) + 1j * rng.standard_normal(count))
            taper = np.exp(
                -rng.uniform(0, 0.6) * (np.linspace(-1, 1, count) - rng.uniform(-0.7, 0.7)) ** 2
            )
            gain = gain * scatter * taper
            sides += [
                time + error * bend,
                gain / (np.linalg.norm(gain, axis=-1, keepdims=True) + 1e-30),
            ]
        centre, width = (
            pulse.frequency * rng.uniform(0.93, 1.07),
            pulse.bandwidth * rng.uniform(0.85, 1.15),
        )
        spectrum = 2.0 ** (-4 * ((self.frequencies - centre) / (centre * width)) ** 2)
        late = np.exp(-2j * np.pi * self.frequencies * rng.uniform(1, 2.5) / pulse.frequency)
        spectrum = spectrum / np.linalg.norm(spectrum) * (1 + rng.uniform(-0.12, 0.12) * late)
        return self.product(Route(*sides), spectrum) @ strength / self.norms


def random_flaw(setup: Setup, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A point, a close pair, or a crack of up to 8 wavelengths that more or less faces the beam."""
    grid, wavelength = setup.grid, setup.wavelength
    centre = complex(rng.uniform(*grid.x[[0, -1]]), rng.uniform(*grid.z[[0, -1]]))
    around = centre + np.array([0, 1, 1j]) * wavelength / 100
    here, right, below = rays.route(setup, around.real, around.imag).mean_arrival(like=0)
    across = 1j * np.exp(1j * np.arctan2(below - here, right - here))
    spot = float(rays.psf_width(setup, centre.real, centre.imag))
    kind = rng.choice(["point", "pair", "crack"], p=[0.55, 0.3, 0.15])
    if kind == "point":
        return np.array([centre]), np.ones(1)
    if kind == "pair":
        angle = rng.normal(0, 0.6)
        step = np.exp(rng.uniform(np.log(0.55), np.log(2.5))) * complex(
            spot * np.cos(angle), wavelength * np.sin(angle)
        )
        places = centre + across * step * np.array([-0.5, 0.5])
        strength = np.array([1, rng.uniform(0.4, 1) * np.exp(2j * np.pi * rng.random())])
    else:
        count = round(5 * np.exp(rng.uniform(np.log(0.8), np.log(8))))
        turn = np.exp(1j * rng.normal(0, 0.2 * wavelength / spot))
        places = centre + across * turn * (np.arange(count) - (count - 1) / 2) * wavelength / 5
        strength = 1 + 0.1 * rng.standard_normal(count)
    inside = (places.real >= grid.x[0]) & (places.real <= grid.x[-1])
    inside &= (places.imag >= grid.z[0]) & (places.imag <= grid.z[-1])
    return (places[inside], strength[inside]) if inside.any() else random_flaw(setup, rng)


def make_stock(setup: Setup, rng: np.random.Generator) -> Stock:
    imager = Imager(setup)
    flaws = []
    for _ in range(NUM_FLAWS):
        places, strength = random_flaw(setup, rng)
        flaws.append((imager.image(places, strength, rng), places, strength))
    return stock_of(imager, flaws, rng)


def stock_of(
    imager: Imager, flaws: Iterable[tuple[np.ndarray, ...]], rng: np.random.Generator
) -> Stock:
    """From each flaw's image, with the places and the strengths of its points."""
    setup = imager.setup
    shape = setup.map_shape[:2]
    sensitivity, images, targets = rays.sensitivity(setup), [], []
    for image, places, strength in flaws:
        scene = Scene(
            places.real, places.imag, strength.astype(complex), np.zeros(len(places), int)
        )
        target = scene.target(setup).view(np.complex64)[..., 0] * sensitivity
        size = max(np.abs(image).max(), 0.5)
        images.append(image.reshape(shape) / size)
        targets.append(target / size)
    values, vectors = np.linalg.eigh(imager.gram)
    white = rng.standard_normal((len(values), NUM_NOISE_IMAGES, 2)) @ [1, 1j] / np.sqrt(2)
    noise = (vectors * np.sqrt(values.clip(0)) @ white).T.reshape(-1, *shape)
    spot = rays.psf_width(setup, setup.grid.x.mean(), setup.grid.z.mean()) / setup.grid.x_step
    stacks = (np.array(each, np.complex64) for each in (images, targets, noise))
    return Stock(imager.gram, float(values[-1]), float(spot), *stacks)
