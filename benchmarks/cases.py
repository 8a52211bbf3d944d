"""One measurement per process, so that its peak memory is its own: cases.py NAME [ARGUMENT...]."""

import itertools
import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import keras_bclista as kb
from keras_bclista.simulation.scenes import paper_scene

Figures = dict[str, float]
_TIMING_SECONDS = 3


def timed(work: Callable[[], object]) -> tuple[object, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def timings(work: Callable[[], object]) -> Figures:
    """The first call, and the median of two or more further ones, over a few seconds."""
    first, warm = timed(work)[1], []
    while len(warm) < 2 or sum(warm) < _TIMING_SECONDS:
        warm.append(timed(work)[1])
    return {"first": first, "warm": float(np.median(warm))}


def scene(count: str) -> tuple[kb.Setup, np.ndarray, np.ndarray]:
    """A setup, a map, and the map's capture straight from equation (1)."""
    setup = kb.Setup.paper(int(count))
    drawn = paper_scene(setup, np.random.default_rng(0))
    return setup, drawn.target(setup)[None], drawn.capture(setup)[None]


def error(actual: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(np.ravel(actual) - np.ravel(expected)) / np.linalg.norm(expected))


def graph_timings(function: Callable, values: np.ndarray) -> Figures:
    import tensorflow as tf

    graph, tensor = tf.function(function, autograph=False), tf.constant(values)
    return timings(lambda: graph(tensor).numpy())


def masked(transmitters: str) -> Figures:
    """Five steps of BC-FISTA on the spectral engine, with so many of 32 transmitters."""
    setup, _, fmc = scene("32")
    model, mask = kb.BCFISTA(setup, 5, engine="spectral"), np.zeros((1, 32, 32), "float32")
    mask[..., : int(transmitters)] = 1
    return timings(lambda: model.predict_on_batch({"fmc": fmc, "mask": mask}))


def ours(kind: str, engine: str, count: str = "64") -> Figures:
    setup, maps, fmc = scene(count)
    import keras_bclista.models.bclista  # noqa: F401 (the imports are not part of building)

    model, build = timed(
        {
            "forward": lambda: kb.ForwardModel(setup, engine),
            "adjoint": lambda: kb.AdjointModel(setup, engine),
            "lista5": lambda: kb.BCLISTA(setup, 5, engine),
            "fista5": lambda: kb.BCFISTA(setup, 5, engine=engine),
            "fista50": lambda: kb.BCFISTA(setup, 50, engine=engine),
        }[kind]
    )
    figures = {"build": build, **graph_timings(model, maps if kind == "forward" else fmc)}
    if kind != "adjoint" and int(count) <= 64:
        figures["error"] = error(model.operator.forward(maps), fmc)
    return figures


def pylops(operator_name: str, steps: str, count: str = "64") -> Figures:
    import peers

    setup, maps, fmc = scene(count)
    data = fmc[0].T.ravel()
    operator, build = timed(lambda: getattr(peers, operator_name)(setup))
    solve, tuning = timed(lambda: peers.fista(operator, int(steps), data))
    return {
        "build": build + tuning,
        **timings(solve),
        "error": error(operator @ maps[0, ..., 0].T.ravel(), data),
    }


def tfm() -> Figures:
    import peers

    setup, _, fmc = scene("64")
    image, build = timed(lambda: peers.tfm_envelope(setup))
    data = np.ascontiguousarray(fmc[0].T)
    return {"build": build, **timings(lambda: image(data))}


def exported(engine: str, format: str) -> Figures:
    """`build` is the export with its self-check. `error` is against Keras, at batches 1 and 3."""
    from keras_bclista.deploy.runtime import load_exported

    setup = kb.Setup.paper(64)
    model, fmc = kb.BCLISTA(setup, 5, engine), kb.SyntheticDataset(setup, batch_size=3)[0][0]
    with tempfile.TemporaryDirectory() as folder:
        path, build = timed(lambda: kb.export_model(model, Path(folder, "model"), format))
        size = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
        run, expected = load_exported(str(path)), model.predict(fmc, verbose=0)
        figures = {"build": build, **timings(lambda: run(fmc[:1])), "file_mb": size / 1e6}
        return {
            **figures,
            "error": max(error(run(fmc[:count]), expected[:count]) for count in (1, 3)),
        }


def preset(name: str) -> dict[str, float | str]:
    load = kb.from_preset
    model, build = timed(lambda: load(name))
    config = model.get_config()
    fmc = np.random.default_rng(0).standard_normal((1, *model.setup.fmc_shape), "float32")
    return {
        "update": f"`{config['variant']}`" if "variant" in config else "FISTA",
        "layers": config.get("num_layers") or config["num_iterations"],
        "weights": sum(int(np.prod(weight.shape)) for weight in model.trainable_weights),
        "build": build,
        **graph_timings(model, fmc),
    }


def training(engine: str, count: str) -> Figures:
    """One step at batch 1; on conv the kernels train. `frame` is inference afterwards."""
    import keras

    setup, maps, fmc = scene(count)
    parts = ("steps", "thresholds", "aggregator", "kernels")[: 4 if engine == "conv" else 2]
    model, build = timed(lambda: kb.BCLISTA(setup, 5, engine, train=parts))
    model.compile(optimizer=keras.optimizers.Adam(1e-4), loss="mse")
    step = timings(lambda: model.train_on_batch(fmc, maps))
    return {
        "build": build,
        **step,
        **({} if engine == "conv" else {"frame": graph_timings(model, fmc)["warm"]}),
    }


def universal_training() -> Figures:
    """A step as in `recipes/universal.py`, with the drawing of its scenes from one setup."""
    import keras

    trainer = kb.MultiSetup(kb.from_preset("bclista_universal_v2", engine="factored"))
    trainer.compile(keras.optimizers.Adam(1e-4), kb.FlawLoss(floor=0.01), jit_compile=True)
    data = kb.MixedDataset(1, "rays")
    batches = itertools.cycle(range(len(data)))
    return timings(lambda: trainer.train_on_batch(*data[next(batches)]))


def scaling() -> Figures:
    """The factored adjoint, by `elements x pixels`."""
    base, figures = kb.Setup.paper(64), {}
    sizes = [(count, 64) for count in (16, 32, 64, 128)] + [(64, side) for side in (32, 128, 181)]
    for count, side in sizes:
        grid = base.grid.replace(x_start=-(side - 1) / 2 * 0.5e-3, num_x=side, num_z=side)
        setup = base.replace(
            probe=base.probe.replace(num_elements=count),
            grid=grid,
            sampling=base.sampling.replace(num_samples=2000),
        )
        fmc = np.ones((1, *setup.fmc_shape), "float32")
        figures[f"{count} x {side**2}"] = graph_timings(kb.AdjointModel(setup), fmc)["warm"]
    return figures


def machine() -> Figures:
    square, long = np.ones((2048, 2048), "float32"), np.ones((2**14, 2**14), "float32")
    return {
        "gflops": 2 * 2048**3 / timings(lambda: square @ square)["warm"] / 1e9,
        "gb_per_second": long.nbytes / timings(lambda: long @ long[0])["warm"] / 1e9,
    }


if __name__ == "__main__":
    measured = globals()[sys.argv[1]](*sys.argv[2:])
    peak_gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps({**measured, "peak_gib": peak_gib}))
