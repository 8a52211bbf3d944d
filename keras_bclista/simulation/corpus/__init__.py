"""Seeded full-wave specimens with their truth, to train and to score on."""
