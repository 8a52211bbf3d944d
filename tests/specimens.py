"""Small simulated blocks for the tests of `reconstruct`."""

import writers

import keras_bclista as kb
from keras_bclista.simulation.phantom import Flaw, Phantom, demo_setup

FLAWS = [Flaw(-2.13, 8.21), Flaw(1.72, 11.46, -8)]
SETUP = demo_setup().replace(
    probe=demo_setup().probe.replace(num_elements=16),
    sampling=kb.Sampling(rate=25e6, num_samples=200, start_time=1e-6),
)
WIDE = demo_setup().replace(sampling=kb.Sampling(rate=25e6, num_samples=260))
REGION = {"x_range_mm": (-4, 4), "z_range_mm": (6, 13)}


def specimen(flaws=FLAWS, setup=SETUP, **options):
    return next(Phantom(setup, flaws, **options).frames())


def opened(fmc, **changes):
    return kb.read_capture(fmc, **{**writers.FLAGS, **changes})
