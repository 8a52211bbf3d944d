"""One set of weights across many setups, from the datasets that the presets trained on."""

import keras
import numpy as np
import pytest
from reference import relative_error
from setups import small_probe

import keras_bclista as kb


def with_few_pixels(setup):
    return setup.replace(grid=setup.grid.replace(num_x=8, num_z=8))


SETUPS = [with_few_pixels(small_probe(count)) for count in (8, 12)]


@pytest.mark.parametrize("scenes", ["rays", "captures"])
@pytest.mark.slow
def test_a_batch_is_the_problem_that_the_bound_solver_solves(scenes, tmp_path):
    data = kb.MixedDataset(SETUPS[:1], scenes, batch_size=2, folder=tmp_path)
    solver = kb.BCLISTA(SETUPS[0], 3, variant="gated")
    inputs = {"gram": data[0][0]["gram"], "overlap": np.float32([solver.overlap])}
    fmc = kb.simulate(SETUPS[0], SETUPS[0].grid.x[[2, 5]], SETUPS[0].grid.z[[3, 4]], [1, 0.5j])[
        None
    ]
    inputs["image"] = solver.problem(fmc).image * solver.overlap
    maps = kb.MultiSetup(solver)(inputs) * solver.gain
    assert relative_error(maps, solver(fmc)) < (0.1 if scenes == "rays" else 1e-3)
    again = kb.MixedDataset(SETUPS[:1], scenes, batch_size=2, folder=tmp_path)
    np.testing.assert_array_equal(again[1][0]["image"], data[1][0]["image"])


@pytest.mark.slow
def test_one_update_learns_on_two_setups_under_xla(tmp_path):
    data = kb.MixedDataset(SETUPS, batches_per_epoch=30)
    unseen = kb.MixedDataset([with_few_pixels(small_probe(10))], batches_per_epoch=8, seed=1)
    model = kb.MultiSetup(kb.BCLISTA(SETUPS[0], 3, variant="plus"))
    model.compile(keras.optimizers.Adam(0.03), kb.FlawLoss(), jit_compile=True)
    batches = [unseen[index] for index in range(len(unseen))]
    before = sum(model.test_on_batch(*batch) for batch in batches)
    model.fit(data, epochs=2, verbose=0)
    model.reset_metrics()
    assert sum(model.test_on_batch(*batch) for batch in batches) < 0.9 * before
    model.save(tmp_path / "model.keras")
    solver = keras.saving.load_model(tmp_path / "model.keras").solver
    kb.save_preset(solver, tmp_path / "preset", trained_range=data.trained_range)
    assert kb.from_preset(tmp_path / "preset", SETUPS[1]).setup == SETUPS[1]


def test_setups_of_two_shapes_are_refused():
    with pytest.raises(kb.InputError, match="grids of one shape"):
        kb.MixedDataset([SETUPS[0], small_probe(8)])
