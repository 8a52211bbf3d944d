"""How much memory each form of the model takes, worked out without allocating it."""

import math

from keras_bclista.physics import kernels
from keras_bclista.physics.setup import Setup

_FLOAT = 4
_FACTORED_BYTES_PER_POINT = 80  # a rank near 15, with indices and partly filled tiles
_TILED_BYTES_PER_PIXEL = 1500  # times the root of the number of elements


def storage_bytes(setup: Setup) -> dict[str, int]:
    """The memory that each form of the forward model takes.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.

    Returns:
        Bytes by name: `dense`, `conv`, `factored`, `gram` and `tiled`. `conv` counts the forward
        kernels only, as the paper does. `factored` and `tiled` are estimates. `conv` and `factored`
        are left out where the paper's convolution does not hold.

    >>> round(storage_bytes(Setup.paper(128))["dense"] / 2**30)
    1789
    """
    num_elements, unknowns = setup.probe.num_elements, math.prod(setup.map_shape)
    dense, matrix = _FLOAT * math.prod(setup.fmc_shape) * unknowns, _FLOAT * unknowns**2
    tiled = round(_TILED_BYTES_PER_PIXEL * math.sqrt(num_elements)) * unknowns // setup.channels
    tiled *= 1 + 2 * len(setup.scattering)
    if not setup.is_convolution:
        return {"dense": dense, "tiled": tiled, "gram": tiled + matrix}
    cells, channels = kernels.cell_shape(setup)
    points = num_elements * (cells + num_elements / 2) / 2 * channels
    factored = math.ceil(points * _FACTORED_BYTES_PER_POINT)
    blocks = sum(kernels.kernel_shape(setup, index)[0] for index in range(num_elements))
    return {
        "dense": dense,
        "conv": _FLOAT * blocks * channels * setup.sampling.num_samples,
        "factored": factored,
        "gram": factored + matrix,
        "tiled": tiled,
    }
