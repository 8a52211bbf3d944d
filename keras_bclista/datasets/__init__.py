"""Scenes of many setups, and the corpus, as data for `fit`."""
