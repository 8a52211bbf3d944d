"""Simulated captures: scenes of points, specimens of single echoes, and full-wave specimens."""
