"""Step 1, once per capture: the probe's faults, the pulse, the top surface and the region."""
