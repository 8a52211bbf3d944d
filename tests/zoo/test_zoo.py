import json
import shutil
from pathlib import Path

import h5py
import keras
import numpy as np
import pytest
from reference import relative_error
from setups import nudged, small_probe

import keras_bclista as kb

ZOO = Path(__file__).parents[2] / "saved_models"
PINNED = Path(__file__).parents[1] / "fixtures" / "preset_outputs.npz"
NAMES = [
    "bcfista_paper_64",
    "bclista_conv_16",
    "bclista_paper_64",
    "bclista_plus_128",
    "bclista_plus_128_v2",
    "bclista_plus_64",
    "bclista_plus_64_v2",
    "bclista_universal",
    "bclista_universal_v2",
    "bclista_universal_v3",
]


def fixed_scene(setup):
    """Three reflectors on pixels, two of them close."""
    return kb.simulate(setup, setup.grid.x[[3, 9, 11]], setup.grid.z[[12, 5, 5]], [1, 0.6, 0.4])[
        None
    ]


def test_the_zoo_is_small_and_described(bclista):
    assert kb.list_presets() == [*NAMES, "flaw_detector", "flaw_detector_v2"]
    assert [line.split()[0] for line in bclista("presets")[1].splitlines()] == kb.list_presets()
    for name in NAMES:
        assert sum(path.stat().st_size for path in (ZOO / name).iterdir()) < 8e6
        assert "| TFM |" in bclista("presets", name)[1]


def test_the_second_generation_has_one_set_of_values_for_both_sizes():
    small, large = (
        h5py.File(ZOO / f"bclista_plus_{count}_v2" / "model.weights.h5") for count in (64, 128)
    )
    names = []
    small.visititems(lambda name, item: names.append(name) if hasattr(item, "shape") else None)
    assert names
    assert all(np.array_equal(small[name], large[name]) for name in names)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "bclista_plus_128_v2"])
@pytest.mark.slow
def test_pinned_output(name):
    model = kb.from_preset(name, engine=None if "conv" in name else "factored")
    assert relative_error(model(fixed_scene(model.setup)), np.load(PINNED)[name]) < 1e-3


@pytest.mark.slow
def test_fine_tuning_trained_kernels():
    model = kb.from_preset("bclista_conv_16")
    fmc, maps = kb.SyntheticDataset(model.setup)[0]
    model.compile(optimizer=keras.optimizers.Adam(1e-3), loss="mse")
    losses = model.fit(fmc[:1], maps[:1], epochs=3, verbose=0).history["loss"]
    assert losses[-1] < losses[0]


def test_universal_binds_to_any_setup_and_warns_outside_its_range():
    setup = kb.Setup.paper(6)
    with pytest.warns(UserWarning, match=r"elements = 6 \(trained on 8 to 128\).*quadrature"):
        model = kb.from_preset("bclista_universal", setup=setup)
    maps = np.asarray(model(kb.simulate(setup, setup.grid.x[2], setup.grid.z[4])[None]))
    assert np.unravel_index(maps.argmax(), maps.shape) == (0, 4, 2, 0)
    with pytest.raises(kb.InputError, match="one setup"):
        kb.from_preset("bclista_plus_64", setup=setup)


@pytest.mark.parametrize(
    "build",
    [
        lambda setup: kb.BCFISTA(setup, 4, 0.2),
        lambda setup: nudged(kb.BCLISTA(setup, 2, variant="plus")),
        lambda setup: nudged(kb.BCLISTA(setup, 2, train=["kernels", "aggregator"])).fold(),
    ],
)
def test_your_own_preset(tmp_path, build):
    model = build(kb.Setup.paper(4))
    (tmp_path / "README.md").write_text("my card")
    kb.save_preset(model, tmp_path)
    fmc = kb.SyntheticDataset(model.setup)[0][0]
    assert relative_error(kb.from_preset(tmp_path)(fmc), model(fmc)) < 1e-6
    assert (tmp_path / "README.md").read_text() == "my card"


def test_unknown_newer_and_damaged_presets(tmp_path):
    with pytest.raises(kb.InputError, match=", ".join(NAMES)):
        kb.from_preset("bclista_best")
    folder = shutil.copytree(ZOO / "bclista_universal", tmp_path / "copy")
    (folder / "model.weights.h5").write_bytes(b"")
    with pytest.raises(kb.InputError, match="damaged"):
        kb.from_preset(folder, small_probe(8))
    config = folder / "config.json"
    config.write_text(json.dumps({**json.loads(config.read_text()), "format_version": 2}))
    with pytest.raises(kb.InputError, match="format 2, newer"):
        kb.from_preset(folder)
