"""The operator for code that is no Keras."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from keras_bclista.layers.compiled import compiled
from keras_bclista.models.bcfista import BCFISTA
from keras_bclista.operators import Transposes, choose_engine, make_engine
from keras_bclista.physics.setup import Setup, require_setup


def lipschitz(setup: Setup) -> float:
    """A bound on the largest eigenvalue of `A^T A`, whose inverse is a safe gradient step.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.

    Returns:
        The estimate of Lanczos' method, with a margin of 5 %.
    """
    return float(BCFISTA(setup, 1, weighted=False).lipschitz)


def linear_operator(setup: Setup, engine: str = "auto") -> LinearOperator:
    """The forward model A for SciPy's solvers, and for PyLops by its `aslinearoperator`.

    Args:
        setup: The probe, pulse, medium, time axis and image grid.
        engine: As in `ForwardModel`.

    Returns:
        A real operator from a flat (z, x, channel) map to a flat (time, receiver, transmitter)
        capture, both in C order. It computes in float32.
    """
    require_setup(setup, "linear_operator")
    operator = make_engine(setup, choose_engine(setup, engine, num_steps=0), Transposes())

    def on_columns(
        work: Callable[..., np.ndarray], shape: tuple[int, ...]
    ) -> Callable[..., np.ndarray]:
        run = compiled(work, shape)

        def apply(columns: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(columns):
                return apply(columns.real) + 1j * apply(columns.imag)
            frames = np.reshape(np.transpose(columns), (-1, *shape))
            return np.asarray(run(frames).reshape(len(frames), -1).T)

        return apply

    forward = on_columns(operator.forward, setup.map_shape)
    adjoint = on_columns(operator.adjoint, setup.fmc_shape)
    shape = math.prod(setup.fmc_shape), math.prod(setup.map_shape)
    return LinearOperator(shape, forward, adjoint, forward, np.float32, adjoint)
