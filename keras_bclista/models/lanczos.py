"""The norm of an operator that can only be applied."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

_LANCZOS_STEPS = 16


def largest_eigenvalue(apply: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> float:
    """Lanczos from a fixed start for a fixed number of steps, so that all engines agree."""
    vector = np.random.RandomState(0).standard_normal(shape)  # NumPy keeps this stream frozen
    basis, images = [vector / np.linalg.norm(vector)], []
    for _ in range(_LANCZOS_STEPS):
        images.append(apply(basis[-1]).astype(float))
        vector = images[-1]
        for previous in basis + basis:  # twice is enough to stay orthogonal
            vector = vector - np.sum(vector * previous) * previous
        if np.linalg.norm(vector) <= 1e-6 * np.linalg.norm(images[-1]):
            break
        basis.append(vector / np.linalg.norm(vector))
    projected = [[np.sum(left * image) for left in basis[: len(images)]] for image in images]
    return float(scipy.linalg.eigvalsh(projected)[-1])
