"""Honest reposts, drawn at random from real filters and codecs. They stay in YUV, as real ones do."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from typing import Any, NamedTuple, Self

import av
import numpy as np

from lava_jax.channels import codecs
from lava_jax.media import Clip, Frame, PictureTrack, pixels

# FFmpeg's filters. Each {a}, {b} and {c} is drawn from 0 to 1. A mark's search undoes the first framings.
CENTRED = (
    "crop=iw*(0.7+0.3*{a}):ih*(0.7+0.3*{a})",
    "crop=ih*9/16*min(1\\,iw/ih):ih",
    "crop=iw-2:ih-2:2*{a}:2*{b}:exact=1",
    "rotate=0.1*({a}-0.5) crop=iw*(0.85+0.15*{b}):ih*(0.85+0.15*{b})",
    "pad=iw*(1.05+0.4*{a}):ih*(1.05+0.4*{b}):(ow-iw)*{c}:(oh-ih)/2:white",
)
_FRAMINGS = (
    *CENTRED[1:],
    "crop=iw*(0.6+0.4*{a}):ih*(0.6+0.4*{a}):(iw-ow)*{b}:(ih-oh)*{c}",
    "crop=iw:ih*(0.7+0.2*{a}) pad=iw:ih*1.3:0:(oh-ih)/2",
)
_TONES = (
    "curves=preset=increase_contrast hue=s=1+0.5*{a} vignette=0.3+0.4*{b}",
    "curves=preset=strong_contrast",
    "curves=preset=vintage",
    "curves=preset=lighter hue=h=30*({a}-0.5):s=0.5+{b}",
    "hue=s=0",
    "hue=b=3*({a}-0.5):s=1+0.8*{b}",
    "lutyuv=y=clip((val-16)*255/219\\,16\\,235):u=(val-128)*1.14+128:v=(val-128)*1.14+128",
    "lutyuv=y=val*219/255+16",
    "colorbalance=rs=0.{tenth}:bh=0.1:gm=-0.05",
    "curves=preset=increase_contrast vignette=0.4+0.2*{b}",
    "vignette=0.3+0.5*{a}",
    "fade=in:0:20",
)
_DETAILS = (
    "unsharp=5:5:0.4+{a}",
    "atadenoise=0a=0.08:0b=0.16:s=5 unsharp=5:5:0.8",
    "tmix=2:weights=3|1",
    "gblur=0.4+{a}",
    "noise=alls=4+14*{a}:allf=t",
    "scale=iw*0.7:ih*0.7:flags=neighbor",
    "scale=iw*0.8:ih*0.8:flags=fast_bilinear",
)
_RATES = (
    "fps=15",
    "fps=24000/1001",
    "fps=30",
    "fps=10 fps=25",
    "fps=50",
    "framerate=20",
    "setpts=PTS/1.25 fps=30",
)
_LINES = (144, 240, 288, 360, 360, 360, 480, 480, 480)
_CODECS = {
    "libx264 crf={crf} preset=veryfast": 0.32,
    "libx264 crf={crf} preset=medium": 0.12,
    "libx264 crf=23 preset=veryfast maxrate={rate} bufsize={buffer}": 0.16,
    "libx264 crf=23 preset=veryfast maxrate={rate} bufsize={buffer} profile=baseline": 0.07,
    "libx264 crf={crf} preset=veryfast tune=zerolatency g={group}": 0.07,
    "libx265 crf={crf} preset=ultrafast x265-params=log-level=none:pools=none": 0.07,
    "libvpx-vp9 crf={level} deadline=realtime cpu-used=6": 0.08,
    "libsvtav1 crf={level} preset=10 svtav1-params=lp=1": 0.06,
    "mpeg4 qmin={quantiser} qmax={quantiser}": 0.03,
    "mjpeg qmin={quantiser} qmax={quantiser}": 0.02,
}


class Video(NamedTuple):
    images: list[av.VideoFrame]
    fps: float

    @classmethod
    def of(cls, clip: Clip) -> Self:
        return cls(list(map(pixels.from_rgb, clip.frames)), clip.fps)

    def clip(self) -> Clip:
        frames = np.stack([pixels.convert(each, format="rgb24").to_ndarray() for each in self.images])
        return Clip(frames, np.zeros(0, np.float32), self.fps, 16_000)

    def track(self) -> PictureTrack:
        def frames() -> Iterator[Frame]:
            return (Frame.from_image(image, number / self.fps) for number, image in enumerate(self.images))

        height, width = self.images[0].height, self.images[0].width
        return PictureTrack(frames, height, width, width / height, self.fps)

    def scaled(self, factor: float) -> "Video":
        """With even sides, in 4:2:0."""
        size = {side: 2 * int(factor * getattr(self.images[0], side) / 2) for side in ("height", "width")}
        return Video([pixels.convert(each, format="yuv420p", **size) for each in self.images], self.fps)


def filtered(video: Video, rng: np.random.Generator, framings: Sequence[str] = _FRAMINGS) -> Video:
    """Reframed, graded, cleaned up or at another rate, each by chance."""
    kinds = (framings, 0.15), (_TONES, 0.22), (_DETAILS, 0.18), (_RATES, 0.2)
    chain = " ".join(rng.choice(kind) for kind, chance in kinds if rng.random() < chance)
    if not chain:
        return video
    chain = chain.format(**dict(zip("abc", rng.random(3).round(3), strict=True)), tenth=rng.integers(3))
    graph, tick, video = av.filter.Graph(), 1 / Fraction(video.fps).limit_denominator(1001), video.scaled(1)
    size = {"height": video.images[0].height, "width": video.images[0].width}
    source = graph.add_buffer(**size, format="yuv420p", time_base=tick)  # type: ignore[arg-type]
    steps = [graph.add(*step.split("=", 1)) for step in [*chain.split(), "format=yuv420p"]]
    graph.link_nodes(source, *steps, graph.add("buffersink")).configure()

    def pulled() -> Iterator[Any]:
        for number, image in enumerate([*video.images, None]):
            if image:
                image.pts, image.time_base = number, tick
            graph.push(image)
            try:
                while True:
                    yield graph.pull()
            except (av.BlockingIOError, av.EOFError):
                continue

    images = list(pulled())
    return Video(images, (len(images) - 1) / (images[-1].time - images[0].time))


def compressed(
    video: Video, rng: np.random.Generator, lines: Sequence[float] = _LINES, worst: float = 38
) -> Video:
    """Through one to three generations of codecs, at one of the `lines` and at a CRF from 14 to `worst`."""
    os.environ.setdefault("SVT_LOG", "1")  # the AV1 encoder would print its settings
    for _ in range(rng.choice([1, 2, 3], p=[0.76, 0.18, 0.06])):
        scale = rng.choice(lines) / min(video.images[0].height, video.images[0].width)
        video, crf = video.scaled(scale if scale < 0.95 else 1), round(rng.triangular(14, 23, worst))
        rate = int(video.images[0].height * video.images[0].width * np.exp(rng.uniform(-0.3, 0.9)))
        numbers = {"level": round(1.5 * crf), "quantiser": crf // 3, "group": rng.choice([30, 250])}
        recipe = rng.choice(list(_CODECS), p=list(_CODECS.values()))
        codec, *options = recipe.format(crf=crf, rate=rate, buffer=2 * rate, **numbers).split()
        chosen = dict(each.split("=", 1) for each in options)
        # In a thread that then ends: under root, the AV1 encoder leaves its caller at real-time priority.
        with ThreadPoolExecutor(1) as pool:
            images = pool.submit(list, codecs.code_images(video.images, video.fps, codec, chosen)).result()
        video = Video(images, video.fps)
    return video


def uploaded(video: Video, rng: np.random.Generator) -> Video:
    """The commonest journey: fast H.264 at the video's own size, once or twice. Some are near a master."""
    for crf in [round(rng.triangular(6, 24, 28)), *rng.integers(20, 27, int(rng.random() < 0.25))]:
        options = {"crf": str(crf), "preset": "veryfast"}
        video = Video(list(codecs.code_images(video.images, video.fps, "libx264", options)), video.fps)
    return video
