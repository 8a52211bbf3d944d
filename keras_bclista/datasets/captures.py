"""Back-projections of single flaws from simulated captures, by the exact operator."""

import numpy as np

from keras_bclista.datasets.stocks import Stock
from keras_bclista.models.arrays import EchoOperator
from keras_bclista.models.bcfista import BCFISTA
from keras_bclista.physics.setup import Setup
from keras_bclista.simulation import scenes

_NUM_FLAWS, _NUM_NOISE_IMAGES = 128, 16


def stock_from_captures(setup: Setup, rng: np.random.Generator) -> Stock:
    """Its Gram matrix is real, and it has no use for a `spot`."""
    solver = BCFISTA(setup, engine="gram")
    operator = EchoOperator(solver.operator)

    def image(fmc: np.ndarray) -> np.ndarray:
        return np.asarray(operator.image(operator.backproject(fmc[None]))[0])

    def as_complex(maps: list[np.ndarray]) -> np.ndarray:
        return np.array(maps, np.float32).view(np.complex64)[..., 0]

    flaws = [
        scenes.with_model_errors(scenes.realistic_flaw(setup, rng), setup, rng)
        for _ in range(_NUM_FLAWS)
    ]
    level = scenes.image_noise_level(setup, snr_db=0)
    white = (rng.standard_normal(setup.fmc_shape, np.float32) for _ in range(_NUM_NOISE_IMAGES))
    # The engine's matrix goes column by column.
    num_z, num_x, channels = setup.map_shape
    order = np.arange(num_x * num_z * channels).reshape(num_x, num_z, -1).swapaxes(0, 1).ravel()
    gain = np.repeat(solver.gain.numpy(), channels)
    matrix = solver.operator.matrix.numpy()[np.ix_(order, order)]
    return Stock(
        gram=matrix * np.outer(gain, gain / np.float32(operator.column_energy)),
        overlap=solver.overlap,
        spot=1.0,
        images=as_complex([image(flaw.capture(setup)) for flaw in flaws]),
        targets=as_complex([operator.strength(flaw.target(setup)) for flaw in flaws]),
        noise=as_complex([image(level * fmc) for fmc in white]),
    )
