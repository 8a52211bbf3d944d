"""The norm of an operator that can only be applied."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from keras import ops

from keras_bclista.layers.base import Tensor
from keras_bclista.layers.loops import State, repeat

LANCZOS_STEPS = 16
_SQUARINGS = 12  # the 4,096th power of a matrix holds little but its largest eigenvalue


def _start(shape: tuple[int, ...]) -> np.ndarray:
    vector = np.random.RandomState(0).standard_normal(shape)  # NumPy keeps this stream frozen
    return np.asarray(vector / np.linalg.norm(vector))


def largest_eigenvalues(
    apply: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]
) -> list[float]:
    """The estimate after each step of Lanczos. All engines agree, since the start is fixed."""
    basis, images = [_start(shape)], []
    for _ in range(LANCZOS_STEPS):
        images.append(apply(basis[-1]).astype(float))
        vector = images[-1]
        for previous in basis + basis:  # twice is enough to stay orthogonal
            vector = vector - np.sum(vector * previous) * previous
        if np.linalg.norm(vector) <= 1e-6 * np.linalg.norm(images[-1]):
            break
        basis.append(vector / np.linalg.norm(vector))
    projected = np.array(
        [[np.sum(left * image) for left in basis[: len(images)]] for image in images]
    )
    sizes = range(1, LANCZOS_STEPS + 1)
    return [float(scipy.linalg.eigvalsh(projected[:size, :size])[-1]) for size in sizes]


def largest_in_graph(apply: Callable[[Tensor], Tensor], like: Tensor, num_steps: int) -> Tensor:
    """(batch, 1, 1, 1): the same estimate for each frame's own operator, on maps `like` these."""

    def inner(first: Tensor, second: Tensor) -> Tensor:
        return ops.sum(first * second, axis=(1, 2, 3), keepdims=True)

    def step(index: Tensor, state: State) -> State:
        vector, previous, beside, matrix = state
        image = apply(vector)
        diagonal = inner(image, vector)
        image -= diagonal * vector + beside * previous
        at, before = (
            ops.cast(ops.equal(ops.arange(num_steps), index - lag), "float32") for lag in (0, 1)
        )
        both_sides = at[:, None] * before + before[:, None] * at
        matrix += diagonal[..., 0] * at[:, None] * at + beside[..., 0] * both_sides
        norm = ops.sqrt(inner(image, image))
        # Once the space is used up, rounding errors must not become a further direction.
        norm *= ops.cast(norm > 1e-4 * diagonal, "float32")
        return image / ops.where(norm > 0, norm, np.float32(np.inf)), vector, norm, matrix

    zeros = ops.zeros_like(ops.stop_gradient(like))
    nothing = zeros[:, :1, :1, :1]
    blank = nothing[..., 0] * np.zeros((num_steps, num_steps), "float32")
    start = zeros + np.float32(_start((1, *like.shape[1:])))
    matrix = repeat(0, num_steps, step, (start, zeros, nothing, blank))[3]
    power = matrix
    for _ in range(_SQUARINGS):
        power /= ops.max(ops.abs(power), axis=(1, 2), keepdims=True) + 1e-30
        power = ops.matmul(power, power)
    trace = ops.sum(power * np.eye(num_steps, dtype="float32"), axis=(1, 2))
    largest = ops.sum(power * matrix, axis=(1, 2)) / (trace + 1e-30)
    return ops.stop_gradient(ops.reshape(largest, (-1, 1, 1, 1)))
