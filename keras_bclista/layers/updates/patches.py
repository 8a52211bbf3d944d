"""What updates read off the pixels around each pixel."""

from keras import ops

from keras_bclista.layers.base import Tensor


def nearby_max(values: Tensor, size: tuple[int, int]) -> Tensor:
    return ops.max_pool(values, size, 1, "same", data_format="channels_last")


def patches(image: Tensor, size: tuple[int, int]) -> list[Tensor]:
    """Each pixel's neighbours along the channels, with one tensor for each row of them."""
    height, width = size
    padded = ops.pad(image, [(0, 0), (height // 2,) * 2, (width // 2,) * 2, (0, 0)])
    columns = [padded[:, :, left : left + 1 - width or None] for left in range(width)]
    rows = ops.concatenate(columns, axis=-1)
    return [rows[:, top : top + 1 - height or None] for top in range(height)]


def correlate(image: Tensor, kernel: Tensor) -> Tensor:
    """A same-size 2-D convolution as one product: at batch 1, oneDNN's own can be 70 x slower."""
    height, width, _, outputs = kernel.shape
    inputs = ops.concatenate(patches(image, (height, width)), axis=-1)
    return ops.matmul(inputs, ops.reshape(kernel, (-1, outputs)))
