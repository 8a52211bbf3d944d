"""Readers for capture files. All return one `Capture`, and none needs TensorFlow."""
