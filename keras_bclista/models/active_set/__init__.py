"""Runs a solver only on the pixels where an image holds echoes."""
