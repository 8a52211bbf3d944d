import tracemalloc

import numpy as np
import pytest

import keras_bclista as kb
from keras_bclista.errors import Notice
from keras_bclista.io.outline_table import read_outline

BUMP = np.array([(-8, 0), (-3, -0.7), (0, -1), (3, -0.6), (8, 0)])


def read(folder, heading, points):
    rows = "".join(f"{first},{second}\n" for first, second in points)
    (folder / "top.csv").write_text(f"{heading}\n{rows}", "utf-8")
    return np.array(read_outline(folder / "top.csv"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("heading", "points"),
    [
        ("", BUMP),
        ("x in mm,depth in mm", BUMP),
        ("x (m),depth (m)", BUMP / 1e3),
        ("x_m,z_m", BUMP / 1e3),
        ("x [in],depth [in]", BUMP / 25.4),
        ("x,depth\ncm,µm", BUMP * [0.1, 1e3]),
        ("# x (m), height (m)", BUMP * [1e-3, -1e-3]),
        ("# units: inches\nx,depth", BUMP / 25.4),
        ("x,height", BUMP * [1, -1]),
        ("Depth (mm),Distance (mm)", BUMP[:, ::-1]),
        ("x,depth (from right to left)", BUMP[::-1]),
    ],
)
def test_headings_give_the_units_the_order_and_the_sign(tmp_path, heading, points):
    np.testing.assert_allclose(read(tmp_path, heading, points), BUMP, atol=1e-9)


def test_what_a_heading_leaves_open_is_named(tmp_path):
    with pytest.raises(kb.InputError, match="is in 'px'"):
        read(tmp_path, "x (px),depth (px)", BUMP)
    with pytest.warns(Notice, match="taken as depths"):
        read(tmp_path, "x,y", BUMP)


@pytest.mark.parametrize("left", [-5, -6])
def test_corners_from_right_to_left_stay_a_whole_part(tmp_path, left):
    corners = [(-left, 9), (5, 0), (-5, 0), (left, 9)]
    np.testing.assert_array_equal(read(tmp_path, "", corners), corners)


def test_a_long_profile_may_repeat_an_x(tmp_path):
    x = np.linspace(-20, 20, 20000)
    x[100] = x[99]
    points = np.transpose([x, 0.1 * np.sin(x)])
    outline = read(tmp_path, "", points)
    np.testing.assert_allclose(outline, points, atol=1e-5)
    assert not kb.Part(outline=(1e-3 * outline).tolist()).is_polygon
    with pytest.raises(kb.InputError, match="has 20,001 points"):
        read(tmp_path, "", [*points, (0, 9)])


def test_many_corners_take_little_memory():
    ring = 0.01 * np.exp(2j * np.pi * np.arange(3000) / 3000) + 0.01j
    tracemalloc.start()
    part = kb.Part(outline=np.transpose([ring.real, ring.imag]).tolist())
    assert part.back(np.zeros(3000)) == pytest.approx(0.02)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * 3000**2
