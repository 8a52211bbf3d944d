"""Small operations on (batch, z, x) images, in ops that export."""

import numpy as np
from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.compiled import gather


def magnitude(values: Tensor) -> Tensor:
    """Of I/Q values on the last axis."""
    return ops.sqrt(ops.sum(ops.square(values), axis=-1))


def as_iq(maps: Tensor) -> Tensor:
    """A real map with a quadrature of zero."""
    return ops.pad(maps, [(0, 0)] * 3 + [(0, 2 - maps.shape[3])])


def flat(image: Tensor) -> Tensor:
    return ops.reshape(image, (-1, image.shape[1] * image.shape[2]))


def at(image: Tensor, pixels: Tensor) -> Tensor:
    """Its values at `pixels` that are counted through the first three axes."""
    return gather(ops.reshape(image, (-1, *image.shape[3:])), pixels)


def coordinates(pixels: Tensor, shape: tuple[int, int, int]) -> tuple[Tensor, Tensor, Tensor]:
    """The indices along the three axes of pixels that are counted through them."""
    rows = pixels // shape[2]
    return rows // shape[1], rows % shape[1], pixels % shape[2]


def arctan(values: Tensor) -> Tensor:
    """LiteRT has only `arctan2`, which the converter to ONNX gets wrong for a scalar."""
    flat = ops.reshape(values, (-1,))
    return ops.reshape(ops.arctan2(flat, ops.ones_like(flat)), values.shape)


def argmax(values: Tensor) -> Tensor:
    """Along the last axis. Keras' own casts bits, which does not convert to ONNX."""
    return ops.top_k(values, 1)[1][..., 0]


def shifted(image: Tensor, down: int, right: int) -> Tensor:
    """Each pixel's neighbour, or 0 beyond the edge."""
    (_, num_z, num_x), rows, columns = image.shape, abs(down), abs(right)
    padded = ops.pad(image, [(0, 0), (rows, rows), (columns, columns)])
    return padded[:, rows + down : rows + down + num_z, columns + right : columns + right + num_x]


def nearby_max(image: Tensor, rows: int, columns: int) -> Tensor:
    values = image[..., None]
    for window in [(2 * rows + 1, 1), (1, 2 * columns + 1)]:
        values = ops.max_pool(values, window, 1, "same", data_format="channels_last")
    return values[..., 0]


def local_maxima(image: Tensor) -> Tensor:
    """Of a positive image. Of equal neighbours the first counts."""
    above = shifted(nearby_max(image, 0, 1), -1, 0)
    earlier = ops.maximum(above, shifted(image, 0, -1))
    return (image >= nearby_max(image, 1, 1)) & (image > earlier)


def averaging(length: int, reach: float, gaussian: bool = False) -> np.ndarray:
    """The matrix that averages a line over `reach` pixels each way, or with that deviation."""
    distance = np.abs(np.arange(length) - np.arange(length)[:, None])
    if gaussian:
        return np.asarray(np.exp(-((distance / reach) ** 2) / 2) * (distance <= 4 * reach + 0.5))
    return np.asarray((distance <= reach) / np.sum(distance <= reach, axis=1, keepdims=True))


def filtered(image: Tensor, along_z: Tensor, along_x: Tensor) -> Tensor:
    return ops.matmul(ops.matmul(along_z, image), ops.transpose(along_x))


def median(values: Tensor) -> Tensor:
    """Along the last axis; of two middle values, the higher. Keras' own does not convert."""
    return ops.top_k(values, (values.shape[-1] + 1) // 2)[0][..., -1]


def run_means(length: int, count: int) -> np.ndarray:
    """(run, place): the matrix that averages a line over so many runs of about one length."""
    runs = np.array_split(np.eye(length, dtype="float32"), min(count, length))
    return np.array([run.mean(axis=0) for run in runs])
