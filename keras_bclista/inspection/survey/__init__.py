"""Step 1, once per capture, in NumPy: faults, pulse, speed, wall and region."""
