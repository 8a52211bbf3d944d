"""Step 1, once per capture, in NumPy: faults, pulse, velocity, wall and region."""
