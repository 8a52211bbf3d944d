"""Simulated specimens, for the demo, `bclista simulate` and the tests."""
