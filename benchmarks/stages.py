"""Where a frame's time goes."""

import itertools
from collections.abc import Callable

import tensorflow as tf
from cases import timed

import keras_bclista as kb

STAGES = {
    "conditioning": ["condition"],
    "back wall": ["back_wall", "profile_wall"],
    "the pass": ["beamform"],
    "TFM from it": ["make_tfm"],
    "solver": ["solve"],
    "peaks and clutter": ["clutter_level", "find_peaks", "stray_wave_level", "weigh"],
    "detector": ["extract", "detect", "listing"],
    "sizing": ["size_flaws", "find_unexplained"],
}


def best_ms(work: Callable[[], object]) -> float:
    return 1e3 * min(timed(work)[1] for _ in range(5))


def stage_times(inspector: kb.Inspector, capture: kb.Capture) -> dict[str, float]:
    """In ms, with each stage as a graph of its own."""
    calls = []

    def record(layer: object, label: str) -> None:
        function = layer.call

        def recorded(*values: object, **named: object) -> object:
            calls.append((label, tf.function(function, autograph=False), values, named))
            return function(*values, **named)

        layer.call = recorded

    def read() -> object:
        return capture.folded(0, inspector.pairs.first, inspector.pairs.second)[0]

    for label, names in STAGES.items():
        for owner, name in itertools.product((inspector, inspector.observe), names):
            if hasattr(getattr(owner, name, None), "call"):
                record(getattr(owner, name), label)
    inspector({"traces": read()[None]})
    times = {"reading": best_ms(read), **dict.fromkeys(STAGES, 0.0)}
    for label, graph, values, named in list(calls):
        times[label] += best_ms(lambda graph=graph, a=values, k=named: graph(*a, **k))
    return times
