"""Step 2, in one Keras model: from a frame's raw A-scans to its flaws, wall and outcome."""
