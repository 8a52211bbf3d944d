"""Train one set of weights across probes, and bind it to a probe that it never saw.

python examples/many_setups.py [CORPUS], to go on with the full-wave corpus in that folder
"""

import sys

import keras

import keras_bclista as kb

demo = kb.Setup.demo()
patch = demo.grid.replace(x_start=-1.2e-3, num_x=8, z_start=12e-3, num_z=8)
*seen, unseen = (
    demo.replace(probe=demo.probe.replace(num_elements=count), grid=patch) for count in (8, 16, 12)
)

solver = kb.BCLISTA(seen[0], 3, variant="plus")
model = kb.MultiSetup(solver)
model.compile(keras.optimizers.Adam(0.03), kb.FlawLoss())
model.fit(kb.MixedDataset(seen, batches_per_epoch=30), epochs=3, verbose=2)
for folder in sys.argv[1:]:
    model.fit(kb.CorpusDataset("training", folder), verbose=2)

maps = solver.bound_to(unseen)(kb.simulate(unseen, patch.x[5], patch.z[3])[None])
print("Strongest pixel:", divmod(int(keras.ops.argmax(keras.ops.norm(maps, axis=-1))), 8))
