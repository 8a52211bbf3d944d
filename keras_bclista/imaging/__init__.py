"""TFM images, and reflectors read off an image, in NumPy."""
