"""Step 2, for each frame, in one Keras model: offsets, wall, solver, evidence and peaks."""
