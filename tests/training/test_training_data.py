import numpy as np
import pytest
from reference import dense_matrix, relative_error
from setups import small_probe

import keras_bclista as kb
from keras_bclista.imaging.peaks import Peak
from keras_bclista.simulation import scenes
from keras_bclista.training import probes
from keras_bclista.training.scoring import Tally

PAPER = kb.Setup.paper(6)


def test_paper_scenes():
    fmc, maps = kb.SyntheticDataset(PAPER, scenes_per_epoch=60, batch_size=60)[0]
    assert set(np.count_nonzero(maps, axis=(1, 2, 3))) == set(range(5, 11))
    assert 0.25 <= maps[maps != 0].min() < maps.max() <= 1
    clean = maps.reshape(60, -1) @ dense_matrix(PAPER).T
    assert relative_error(fmc, clean) == pytest.approx(0.1, rel=0.02)


def test_scenes_follow_the_seed_and_the_epoch_only():
    data, fixed = kb.SyntheticDataset(PAPER), kb.SyntheticDataset(PAPER, batch_size=2, fixed=True)
    first = data[0][0]
    for dataset in (data, fixed):
        dataset.on_epoch_end()
    np.testing.assert_array_equal(fixed[1][0], first[2:])
    assert not np.array_equal(data[0][0], first)
    assert not np.array_equal(kb.SyntheticDataset(PAPER, seed=1)[0][0], first)


@pytest.mark.parametrize("setup", [PAPER, small_probe(4)], ids=["paper", "realistic"])
def test_back_projected_scenes_have_the_same_signal_and_noise_level(setup):
    model, adjoint = kb.BCFISTA(setup), kb.AdjointModel(setup)

    def both_ways(snr_db):
        data = kb.SyntheticDataset(setup, scenes_per_epoch=32, batch_size=32, snr_db=snr_db)
        return np.array([adjoint(data[0][0]), data.backprojected(model)[0][0]["backprojection"]])

    clean = both_ways(np.inf)
    assert relative_error(clean[1], clean[0]) < 1e-4
    noise = both_ways(10) - clean
    assert noise[1].std() == pytest.approx(noise[0].std(), rel=0.15)


def test_realistic_scenes_cover_the_hard_cases():
    setup, rng = small_probe(), np.random.default_rng(0)
    drawn = [scenes.realistic_scene(setup, rng) for _ in range(200)]
    assert 5 < sum(not len(scene.x) for scene in drawn) < 40
    assert any(np.bincount(scene.flaw, minlength=1).max() > 3 for scene in drawn)
    points = np.concatenate([s.strength[np.bincount(s.flaw)[s.flaw] == 1] for s in drawn])
    assert np.abs(points).min() < 10 ** (-29 / 20)
    assert abs(np.mean(points / np.abs(points))) < 0.15
    assert len({scene.actual.medium.velocity for scene in drawn}) == 200


def test_an_off_grid_target_nearly_explains_the_true_echoes():
    setup = small_probe()
    scene = scenes.Scene(np.array([0.43e-3]), np.array([7.24e-3]), np.array([1j]), np.array([0]))
    error = relative_error(dense_matrix(setup) @ scene.target(setup).ravel(), scene.capture(setup))
    assert 0.01 < error < 0.25


def test_random_probes_lie_in_the_stated_range():
    for seed in range(30):
        values = probes.traits(probes.random_probe(np.random.default_rng(seed)))
        for name in ("elements", "pitch in wavelengths", "bandwidth", "pixel width in wavelengths"):
            assert probes.TRAINED_RANGE[name][0] <= values[name] <= probes.TRAINED_RANGE[name][1]


def test_one_indication_finds_one_flaw_and_a_crack_may_show_twice():
    scene = scenes.Scene(np.array([0, 0.6, 5, 6]), np.zeros(4), np.ones(4), np.array([0, 1, 2, 2]))
    tally = Tally(wavelength=1)
    found = tally.add(scene, [Peak(x, 0, 1) for x in (0.2, 5, 6.1, 9)])
    assert found.tolist() == [True, False, True]
    assert (tally.detection_rate, tally.false_calls_per_scene) == (2 / 3, 1)
    assert tally.position_error() == pytest.approx(0.2)


def test_nmse_pools_over_batches():
    metric, ones = kb.NMSE(), np.ones((1, 2, 2, 1), "float32")
    metric.update_state(ones, 0 * ones)
    metric.update_state(3 * ones, 3 * ones)
    assert float(metric.result()) == pytest.approx(-10)
