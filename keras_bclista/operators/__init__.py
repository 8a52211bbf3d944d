"""Several ways to compute one operator, and the choice between them."""

import math
from collections.abc import Collection

from keras_bclista import memory
from keras_bclista.errors import InputError
from keras_bclista.operators.base import Engine, Transposes
from keras_bclista.operators.conv import ConvEngine
from keras_bclista.operators.factored import FactoredEngine
from keras_bclista.operators.gram import GramEngine
from keras_bclista.operators.spectral import SpectralEngine
from keras_bclista.operators.tiled import TiledEngine
from keras_bclista.physics.kernels import require_convolution
from keras_bclista.physics.setup import Setup
from keras_bclista.physics.storage import storage_bytes

ENGINES = ("auto", "conv", "factored", "gram", "coarse", "tiled", "spectral")
NO_ENGINE = "none"  # for a solver that only an `Inspector` runs, with matrices of its own

# Measured on two cores; see docs/results.md.
_GRAM_STEP_SECONDS_PER_ENTRY = 0.16e-9
_GRAM_BUILD_SECONDS_PER_ENTRY_AND_ELEMENT = 3e-9
_FACTORED_STEP_SECONDS_PER_PAIR_AND_PIXEL = 2.7e-9
_FACTORED_STEP_OVERHEAD_SECONDS = 2e-3
_UNNOTICED_BUILD_SECONDS = 3.0


def choose_engine(setup: Setup, engine: str, num_steps: float, learn: Collection[str] = ()) -> str:
    """Resolve `auto` for work that applies g(f(.)) `num_steps` times, and may `learn` physics."""
    if engine not in (*ENGINES, NO_ENGINE):
        raise InputError(f"unknown engine {engine!r}; choose from {', '.join(ENGINES)}")
    if learn and engine not in ("auto", "spectral"):
        raise InputError(
            f"{', '.join(learn)} can train only on the spectral engine, not on {engine}"
        )
    if learn:
        return "spectral"
    if engine in ("conv", "factored"):
        require_convolution(setup, f"the {engine} engine")
    if engine != "auto":
        return engine
    if not setup.is_convolution:
        return "tiled"
    count, unknowns = setup.probe.num_elements, math.prod(setup.map_shape)
    pixels = unknowns / setup.channels
    factored_step = _FACTORED_STEP_SECONDS_PER_PAIR_AND_PIXEL * pixels * count**2 / 2
    factored_step += _FACTORED_STEP_OVERHEAD_SECONDS
    saving = num_steps * (factored_step - _GRAM_STEP_SECONDS_PER_ENTRY * unknowns**2)
    build = _GRAM_BUILD_SECONDS_PER_ENTRY_AND_ELEMENT * unknowns**2 * count
    fits = 4 * storage_bytes(setup)["gram"] < memory.available_bytes()
    worthwhile = saving > 0 and build < saving + _UNNOTICED_BUILD_SECONDS
    return "gram" if fits and worthwhile else "factored"


def require_engine_memory(setup: Setup, name: str, kernel_sets: int = 2) -> None:
    copies = {"conv": kernel_sets, "factored": 3, "gram": 2, "coarse": 1.5, "tiled": 3}[name]
    memory.require_memory(
        copies * storage_bytes(setup)[exact_engine(setup) if name == "coarse" else name]
        + 16 * math.prod(setup.fmc_shape),
        f"the {name} engine for {setup.grid.num_z} x {setup.grid.num_x} pixels",
        "image a smaller region or use larger pixels"
        + f", or use the {exact_engine(setup)} engine" * (name in ("conv", "gram")),
    )


def exact_engine(setup: Setup) -> str:
    """The best for one pass between map and capture."""
    return "factored" if setup.is_convolution else "tiled"


def make_engine(
    setup: Setup,
    name: str,
    transposes: Transposes,
    with_forward: bool = True,
    learn: Collection[str] = (),
) -> Engine:
    """Build an engine, after checking that it fits in memory."""
    if name == NO_ENGINE:
        return Engine(setup, name=name)
    is_tiled = name == "tiled" or not setup.is_convolution
    if (is_tiled or name == "spectral") and transposes.learned:
        raise InputError(
            "kernels and aggregator belong to the paper's convolution, which the tiled engine "
            "and the spectral one do not use; train steps and thresholds"
        )
    if name == "spectral":
        return SpectralEngine(setup, learn)
    # Adam keeps a gradient and two moments beside each learned kernel.
    per_transpose = 4 if transposes.learn_kernels else 1
    of_forward = 4 if transposes.learn_forward else with_forward
    require_engine_memory(setup, name, of_forward + transposes.count * per_transpose)
    if name == "conv":
        return ConvEngine(setup, transposes, with_forward)
    coarse = name == "coarse"
    inner = TiledEngine(setup, coarse) if is_tiled else FactoredEngine(setup, transposes, coarse)
    return GramEngine(inner) if name == "gram" else inner
