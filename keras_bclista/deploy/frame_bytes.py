"""Decodes the frames of the `serving_bytes` signature: little-endian int16 or float32."""

import numpy as np
import tensorflow as tf

# As stored in a float32: samples of 1e-12 to 1e9, which covers volts and any converter's counts.
_USUAL_EXPONENTS = (87, 157)
_MIN_USUAL_FRACTION = 0.9  # of float32 samples; of int16 noise at full scale it is under a third
_MAX_LOW_OVER_HIGH = 0.75  # an offset in int16 samples raises both halves alike


def decode_frames(frames: tf.Tensor, frame_shape: tf.TensorShape) -> tf.Tensor:
    """From (batch,) strings to (batch, *frame_shape) float32.

    The server batches different clients' frames together, so one of the wrong length becomes NaN,
    which every model marks as not inspected. The call fails only if no frame is right.
    """
    count = frame_shape.num_elements()

    def decoded(frame: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        def wrong() -> tuple[tf.Tensor, tf.Tensor]:
            return tf.fill((count,), np.float32(np.nan)), tf.constant(False)

        def integers() -> tuple[tf.Tensor, tf.Tensor]:
            values = tf.io.decode_raw(frame, tf.int16)
            is_right = ~_holds_floats(values[: count - count % 2])
            return tf.where(is_right, tf.cast(values, tf.float32), np.float32(np.nan)), is_right

        def floats() -> tuple[tf.Tensor, tf.Tensor]:
            return tf.io.decode_raw(frame, tf.float32), tf.constant(True)

        length = tf.strings.length(frame)
        values, is_right = tf.case(
            [(length == 2 * count, integers), (length == 4 * count, floats)], wrong
        )
        return tf.reshape(values, frame_shape), is_right

    values, is_right = tf.map_fn(decoded, frames, fn_output_signature=(tf.float32, tf.bool))
    message = f"a frame must be the int16 or float32 bytes of the shape {frame_shape}"
    with tf.control_dependencies([tf.Assert(tf.reduce_any(is_right), [message])]):
        return tf.identity(values)


def _holds_floats(values: tf.Tensor) -> tf.Tensor:
    """Half a frame of float32 is as long as a whole one of int16, but every second int16 is then
    the upper half of a float, with an exponent in it."""
    halves = tf.reshape(tf.cast(values, tf.int32), (-1, 2))
    exponents = halves // 128 % 256
    is_usual = (exponents >= _USUAL_EXPONENTS[0]) & (exponents <= _USUAL_EXPONENTS[1])
    low, high = tf.unstack(tf.reduce_sum(tf.cast(is_usual, tf.float32), axis=0), 2)
    nonzero = tf.math.count_nonzero(halves[:, 1], dtype=tf.float32)
    return (high > _MIN_USUAL_FRACTION * nonzero) & (low < _MAX_LOW_OVER_HIGH * high)
