"""The operator and its solvers as Keras models."""
