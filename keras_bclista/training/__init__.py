"""Training data, losses, metrics and the comparison of models."""
