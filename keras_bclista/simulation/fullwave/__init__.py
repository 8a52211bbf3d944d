"""A 2-D elastic finite-difference solver, for captures with every echo of a real part."""
