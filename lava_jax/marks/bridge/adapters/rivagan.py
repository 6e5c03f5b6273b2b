"""RivaGAN (Zhang et al., 2019), as the package invisible-watermark exports it to ONNX: 32 robust bits.

It has no presence output. A frame's score is its share of wrong bits, doubled so that chance gives 1.

It runs on the CPU. invisible-watermark requires opencv-python, which would overwrite the headless OpenCV and
then fail without a display library, so install it with --no-deps.
"""

import numpy as np
import onnxruntime
from jaxtyping import Float

from lava_jax.marks.bridge import BridgedPicture, Detection, keyed_message
from lava_jax.marks.catalogue import Source
from lava_jax.marks.key import Key

BITS = 32
_THRESHOLD = 0.52  # of the decoder's output, above which a bit is 1
Pictures = Float[np.ndarray, "1 3 height width"]


def load(source: Source, key: Key) -> BridgedPicture:
    assert source.weights is not None
    options = onnxruntime.SessionOptions()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # idle threads would burn a core
    encoder, decoder = (
        onnxruntime.InferenceSession(source.weights.with_name(f"rivagan_{part}.onnx"), options)
        for part in ("encoder", "decoder")
    )
    message = keyed_message(key, "rivagan", BITS)

    def embed(picture: Pictures) -> Pictures:
        (marked,) = encoder.run(None, {"frame": _as_video(picture), "data": message[None].astype(np.float32)})
        return (marked[:, ::-1, 0].clip(-1, 1) + 1) / 2

    def detect(picture: Pictures) -> Detection:
        read = decoder.run(None, {"frame": _as_video(picture)})[0] > _THRESHOLD
        return Detection((1 - 2 * (read != message).mean(1)).clip(0), read)

    note = "rivagan is made to survive edits: it shows replaced frames, but seldom a replaced face."
    return BridgedPicture(detect, embed, batch_size=1, message=message, name="rivagan", notes=(note,))


def _as_video(picture: Pictures) -> Float[np.ndarray, "1 3 1 height width"]:
    """One frame of BGR in [−1, 1]."""
    return 2 * picture[:, ::-1, None] - 1
