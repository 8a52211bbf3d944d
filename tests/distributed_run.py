"""Trains a small model one way or another: distributed_run.py MODE OUT [WORKER]."""

import json
import os
import sys

import numpy as np

import keras_bclista as kb


def main(mode, out, worker=None):
    if mode == "workers":
        cluster = {"worker": ["127.0.0.1:23451", "127.0.0.1:23452"]}
        os.environ["TF_CONFIG"] = json.dumps(
            {"cluster": cluster, "task": {"type": "worker", "index": int(worker)}}
        )
    import keras
    import tensorflow as tf

    if mode == "devices":
        cpu = tf.config.list_physical_devices("CPU")[0]
        tf.config.set_logical_device_configuration(
            cpu, [tf.config.LogicalDeviceConfiguration()] * 2
        )
    strategy = {
        "single": tf.distribute.get_strategy,
        "devices": lambda: tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]),
        "workers": tf.distribute.MultiWorkerMirroredStrategy,
    }[mode]()
    assert strategy.num_replicas_in_sync == (1 if mode == "single" else 2)
    setup = kb.Setup.paper(4)
    with strategy.scope():
        model = kb.BCLISTA(setup, 2, "factored", train=("steps", "thresholds", "kernels"))
        model.compile(optimizer=keras.optimizers.SGD(0.05), loss="mse", metrics=[kb.NMSE()])
    data = kb.SyntheticDataset(setup, scenes_per_epoch=8)
    history = model.fit(
        data,
        validation_data=kb.SyntheticDataset(setup, seed=1, fixed=True),
        epochs=2,
        shuffle=False,
        verbose=0,
    ).history
    weights = np.concatenate([weight.numpy().ravel() for weight in model.trainable_weights])
    np.savez(out, weights=weights, nmse=np.ravel(history["val_nmse_db"]))
    if mode == "devices":
        folder = kb.export_model(model, f"{out}.model")
        names = [
            name for name, _ in tf.train.list_variables(str(folder / "variables" / "variables"))
        ]
        assert not any("replica" in name for name in names)
        research_routes(strategy, setup)


def research_routes(strategy, setup):
    """They draw at random on each device, so no single device could match their weights."""
    import keras

    with strategy.scope():
        fmc = keras.Input(setup.fmc_shape)
        solver = kb.BCLISTA(setup, 2, train=("steps", "velocity"))
        fewer = keras.Model(fmc, solver(kb.layers.Subsample(setup, 2)(fmc)))
        fewer.compile(keras.optimizers.Adam(0.01), kb.NMSELoss())
        unlabelled = kb.SelfSupervised(kb.BCLISTA(setup, 2, "factored"))
        unlabelled.compile(keras.optimizers.Adam(0.01))
    for model in (fewer, unlabelled):
        before = [weight.numpy() for weight in model.trainable_weights]
        history = model.fit(kb.SyntheticDataset(setup, scenes_per_epoch=8), verbose=0).history
        assert np.isfinite(history["loss"]).all()
        assert all(
            np.any(old != new) for old, new in zip(before, model.trainable_weights, strict=True)
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
