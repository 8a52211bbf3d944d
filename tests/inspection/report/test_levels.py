import numpy as np
import specimens

from keras_bclista.inspection.report.levels import Levels
from keras_bclista.inspection.report.store import Images


def test_one_pixel_of_a_large_field_is_drawn_large_enough_to_see():
    setup = specimens.SETUP.replace(grid=specimens.SETUP.grid.replace(num_z=900, num_x=9))
    sparse = np.zeros((1, *setup.map_shape))
    sparse[0, 400, 4] = 1
    views = {"L-L": Images(sparse, sparse[..., 0], np.ones(sparse.shape[1:3], bool))}
    (layer,) = Levels.of(setup, [], {"frames": []}).layers(views, 0).values()
    assert np.count_nonzero(layer.sparse[:, 4]) / 900 > 2 / 400  # two dots of a panel's height
