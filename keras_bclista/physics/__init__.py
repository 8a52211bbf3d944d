"""The measurement and its echoes, in NumPy."""
