"""RivaGAN and DWT-DCT-SVD, against the package whose formats they have."""

import numpy as np
import pytest

from lava_jax.errors import LavaError
from lava_jax.forgery.marking import Marker
from lava_jax.forgery.synth import synthetic_clip
from lava_jax.marks.registry import picture_mark
from lava_jax.media import Clip

imwatermark = pytest.importorskip("imwatermark")


def still(rgb):
    return Clip(rgb[None], np.zeros(0, np.float32), 25.0, 16_000)


@pytest.mark.parametrize(("name", "method"), [("dwtdctsvd", "dwtDctSvd"), ("rivagan", "rivaGan")])
def test_each_reads_what_the_other_wrote(key, name, method):
    source = synthetic_clip(0, 1, 99, 130, fps=1).frames[0] // 2 + 64
    mark = picture_mark(name, key)
    if name == "rivagan":
        imwatermark.WatermarkEncoder.loadModel()
    make = {"dwtDctSvd": imwatermark.dwtDctSvd.EmbedDwtDctSvd, "rivaGan": imwatermark.rivaGan.RivaWatermark}
    theirs = make[method](list(mark.message.astype(int)), 32)

    ours = Marker(key, mark).mark_picture(still(source), 0).frames[0]
    assert (theirs.decode(ours[..., ::-1].copy()) != mark.message).sum() <= 1
    reading = mark.read(still(theirs.encode(source[..., ::-1].copy())[..., ::-1].copy()).picture_track())
    assert reading.found is None and reading.score[0] < 0.15
    unmarked = mark.read(still(source).picture_track())
    assert unmarked.found is False and unmarked.score[0] > 0.6


def test_the_classical_mark_maps_a_replaced_corner_and_refuses_a_thumbnail(key):
    source, marker = synthetic_clip(0, 1, 160, 200, fps=1), Marker(key, "dwtdctsvd")
    edited = marker.mark_picture(source, 0).frames[0]
    edited[:80, :100] = source.frames[0, :80, :100]
    (found,) = marker.picture.read(still(edited).picture_track()).maps > 127
    assert found[:8, :10].mean() > 0.9 and not found[12:].any()
    with pytest.raises(LavaError, match="fewer than 32 blocks"):
        marker.mark_picture(still(edited[:32, :32]), 0)
