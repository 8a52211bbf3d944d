"""Fits the physics of a setup to frames that nobody has labelled."""
