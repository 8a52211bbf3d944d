"""Setups whose rays refract and skip at a curved outline."""

import numpy as np
import pydantic
import pytest
from operator_checks import check_operator
from reference import dense_matrix_of_views, ray, relative_error
from setups import random_geometry, random_outline, small_probe

import keras_bclista as kb
from keras_bclista.physics import rays
from keras_bclista.physics.views import paths


@pytest.mark.parametrize("seed", range(12))
def test_rays_match_a_fermat_search_and_a_ray_tube(seed):
    setup = random_outline(seed)
    x, z = setup.grid.x[0], setup.grid.z[0]
    for path in {path for view in setup.views for path in paths(view)}:
        (time, gain), (expected_time, expected_gain) = (
            trace(setup, x, z, path) for trace in (rays.from_elements, ray)
        )
        assert time == pytest.approx(expected_time, abs=1e-10)
        assert gain == pytest.approx(expected_gain, rel=0.01)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_engine_matches_the_dense_matrix(seed):
    setup = random_outline(seed)
    check_operator(setup, dense_matrix_of_views(setup), "auto", 1e-2)


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_a_surface_that_is_all_but_flat_gives_the_flat_rays(seed):
    flat = random_geometry(seed)
    curved = flat.replace(part=kb.Part(outline=[(-1, 0), (0.1, 0), (1, 1e-9)]))
    assert curved.is_curved
    for one, other in zip(rays.grid_routes(flat), rays.grid_routes(curved), strict=True):
        assert np.abs(one.back_time - other.back_time).max() < 1e-9
        assert relative_error(np.abs(other.back_gain), np.abs(one.back_gain)) < 0.02


def test_a_hollow_focuses_and_a_bump_spreads():
    def gain(sag):
        x = np.linspace(-5e-3, 5e-3, 101)
        part = kb.Part(outline=np.transpose([x, sag * (x / x[0]) ** 2]).tolist())
        setup = small_probe(1, water_path=8e-3).replace(part=part)
        return rays.from_elements(setup, 0, 14e-3)[1][0]

    assert gain(-0.3e-3) > 1.02 * gain(0) > 1.04 * gain(0.3e-3)


def test_a_flat_part_keeps_the_convolution_and_the_stored_fields():
    plain = small_probe()
    assert plain.replace(part=kb.Part(thickness=0.02, sides=(-0.01, 0.02))).is_convolution
    assert "part" not in plain.to_stored()


@pytest.mark.parametrize(
    ("water_path", "part", "cause"),
    [
        (0, kb.Part(outer_radius=0.02), "in contact needs a flat surface"),
        (2e-3, kb.Part(outline=[(0, 0), (2e-3, -3e-3)]), "reaches the array"),
        (2e-3, kb.Part(sides=(0.01, 0.02)), "must lie under the array's centre"),
    ],
)
def test_a_part_that_cannot_lie_under_the_array_is_refused(water_path, part, cause):
    with pytest.raises(pydantic.ValidationError, match=cause):
        small_probe(water_path=water_path).replace(part=part)
