import numpy as np
import pytest

import keras_bclista as kb

WELD = kb.Weld(centre=5, cap_width=8, cap_height=1, bead_width=2, bead_height=1)
STEP = [(-4, 0), (4, 0), (4, 2), (0, 2), (0, 3), (-4, 3)]


def test_a_welds_cap_and_bead_are_arcs():
    part, x = kb.Part(thickness=10, weld=WELD), np.linspace(1, 9, 9)
    np.testing.assert_allclose(np.hypot(x - 5, part.top(x) - 7.5), 8.5)
    np.testing.assert_allclose(part.back([3, 4.4, 5]), [10, 10.8, 11])


def test_a_block_ends_at_its_sides():
    part = kb.Part(thickness=3, sides=(-1, 2))
    np.testing.assert_array_equal(part.back([-1.1, 0, 2.1]), [np.nan, 3, np.nan])


@pytest.mark.parametrize("corners", [STEP, STEP[::-1], [*STEP, STEP[0]], STEP[2:] + STEP[:2]])
def test_a_closed_outline_may_start_anywhere_and_run_either_way(corners):
    part = kb.Part(outline=corners)
    np.testing.assert_array_equal([part.top([-2, 2]), part.back([-2, 2])], [[0, 0], [3, 2]])
    ring = part.boundary(-9, 9, 9, 0.1)
    assert np.sum((ring[:-1].conj() * ring[1:]).imag) / 2 == 20


def test_a_profile_is_the_top_surface_and_level_beyond():
    part = kb.Part(thickness=5, outline=[(-1, 0), (0, -1), (2, 0.5)])
    np.testing.assert_array_equal(part.top([-9, -0.5, 9]), [0, -0.5, 0.5])


def test_a_part_survives_json_and_moves_with_the_probe():
    part = kb.Part(thickness=10, weld=WELD, sides=(-20, 30))
    moved = kb.Part.model_validate_json(part.model_dump_json()).seen_from(2)
    assert (moved.top(3), moved.span) == (part.top(5), (-22, 28))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"sides": (1, -1)}, "left side"),
        ({"weld": WELD}, "needs the part's thickness"),
        ({"outline": [(0, 0), (2, 2), (2, 0), (0, 2)]}, "crosses itself"),
        ({"outline": [(0, 0), (2, 4)], "thickness": 3}, "reaches the back wall"),
    ],
)
def test_an_impossible_part_names_its_cause(fields, cause):
    with pytest.raises(ValueError, match=cause):
        kb.Part(**fields)
