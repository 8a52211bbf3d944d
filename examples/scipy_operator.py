"""The forward model as a SciPy operator, which PyLops takes too."""

from scipy.sparse.linalg import lsqr

import keras_bclista as kb

setup = kb.Setup.paper(8)
fmc = kb.simulate(setup, setup.grid.x[2], setup.grid.z[5])
maps = lsqr(kb.linear_operator(setup), fmc.ravel(), iter_lim=30)[0]
print("Strongest pixel:", divmod(int(maps.argmax()), setup.grid.num_x))
