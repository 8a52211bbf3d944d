"""Back-projections of the corpus's full-wave echoes, on small grids around them."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from keras_bclista.datasets.geometries import NUM_X, NUM_Z, RANGE
from keras_bclista.datasets.stocks import Imager, Stock, stock_of
from keras_bclista.errors import InputError
from keras_bclista.imaging.peaks import envelope_peaks
from keras_bclista.layers.filters import equaliser
from keras_bclista.operators import SpectralEngine
from keras_bclista.physics import rays
from keras_bclista.physics.parts import Grid
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation.copies import HUDDLED
from keras_bclista.simulation.corpus import cache, instrument
from keras_bclista.simulation.corpus.huddles import copies_of
from keras_bclista.simulation.corpus.specimens import FIRST_LONE_HOLE, split_of

ECHOES_RANGE = RANGE | {"bandwidth": (0.2, 1.2)}  # the corpus has longer pulses
_NUM_COPIES = 48


def stock_of_echoes(corpus: Path, number: int, rng: np.random.Generator) -> Stock:
    """Copies of a lone hole's echo, from the training split's holes in turn. Each is to be one
    point, whatever its size and its creeping wave."""
    seeds = [each for each in cache.held(corpus) if each >= FIRST_LONE_HOLE]
    if not (seeds := [each for each in seeds if split_of(each) == "training"]):
        raise InputError(
            f"{corpus} holds no lone holes; run bclista corpus --start {FIRST_LONE_HOLE} --count 40"
        )
    turn, place = divmod(number, len(seeds))
    copies = copies_of(cache.load(corpus, seeds[place]), turn, rng)
    firings = instrument.draw_firings(rng, copies.setup, str(rng.choice(instrument.FIRINGS)))
    recorded = copies.setup.replace(firings=firings)
    setup = around(recorded, copies.place, rng, leeway=0.05)
    echoes = np.array([copies.one(rng, HUDDLED) for _ in range(_NUM_COPIES)])
    taps = equaliser(recorded.pulse, setup.pulse, setup.sampling.rate)[:, 0]
    echoes = ndimage.correlate1d(instrument.fired(echoes, recorded), taps[::-1], axis=1)
    flaws = []
    for image in back_projections(setup, echoes):
        size = np.abs(image) / np.abs(image).max()
        if peaks := envelope_peaks(size, setup, caution=0):
            at = np.array([complex(peaks[0].x, peaks[0].z)])
            flaws.append((image / np.abs(image).max(), at, np.ones(1)))
    return stock_of(Imager(setup), flaws, rng)


def back_projections(setup: Setup, fmc: np.ndarray) -> np.ndarray:
    """Complex (frame, z, x), for columns of unit norm."""
    images = np.asarray(SpectralEngine(setup).adjoint(fmc.astype(np.float32))) @ [1, 1j]
    return np.asarray(images / (rays.sensitivity(setup) * rays.column_energy(setup)))


def around(recorded: Setup, place: complex, rng: np.random.Generator, leeway: float = 0.2) -> Setup:
    """In the direct view, with a small grid whose middle is within this fraction of the `place`."""
    view = "T-T" if recorded.is_angled else "L-L"
    pixel = recorded.in_view(view).wavelength / 4
    left = place.real - rng.uniform(0.5 - leeway, 0.5 + leeway) * NUM_X * pixel
    top = place.imag - rng.uniform(0.5 - leeway, 0.5 + leeway) * NUM_Z * pixel
    top = max(top, float(recorded.top_z(place.real)) + 2 * pixel)
    grid = Grid(x_start=left, x_step=pixel, num_x=NUM_X, z_start=top, z_step=pixel, num_z=NUM_Z)
    # Stated positions free the pixels' width from the pitch.
    probe = recorded.probe.replace(positions=recorded.probe.along.tolist())
    return recorded.replace(
        probe=probe, pulse=recorded.pulse.gabor(), grid=grid, views=(view,), quadrature=True
    )
