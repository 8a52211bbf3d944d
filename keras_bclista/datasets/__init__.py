"""Scenes of many setups, on which one set of weights learns to suit them all."""
