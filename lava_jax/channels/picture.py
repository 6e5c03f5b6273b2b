"""Steps that change the picture's pixels, and leave each in its place."""

from collections.abc import Callable
from functools import partial

import numpy as np
from PIL import Image
from scipy import ndimage

from lava_jax.channels import codecs
from lava_jax.channels.geometry import even
from lava_jax.channels.step import Step
from lava_jax.channels.truth import Frames, to_uint8
from lava_jax.media import Clip

Random = np.random.Generator
# FFmpeg's filters that move nothing in time or place.
_FILTERS = """
    amplify atadenoise avgblur bilateral bm3d cas chromanr colorbalance colorchannelmixer colorcontrast
    colorcorrect colorize colorlevels colortemperature convolution curves dblur dctdnoiz deband deblock
    deflicker dilation drawbox drawgrid edgedetect elbg erosion exposure fade fftdnoiz format gblur gradfun
    grayworld hue huesaturation lagfun lut lutrgb lutyuv median monochrome negate nlmeans noise normalize
    pixelize removegrain selectivecolor tmix unsharp vibrance vignette yaepblur"""


def _pixels(change: Callable[..., np.ndarray], low: float, high: float) -> Step:
    return Step.on_pixels(change).within(low, high)


def _codec(codec: str, recipe: str, low: float, high: float) -> Step:
    """`recipe` holds FFmpeg's options, with {0} for the step's number. The user may add or change some."""

    def code(clip: Clip, _: Random, number: float, *options: str) -> Frames:
        chosen = codecs.named([*recipe.format(f"{number:g}").split(), *options])
        return codecs.code_video(clip.frames, clip.fps, codec, chosen)

    return _pixels(code, low, high)


def _starved(clip: Clip, _: Random, kilobits: float = 350, *options: str) -> Frames:
    usual = {"crf": "23", "preset": "veryfast", "maxrate": f"{kilobits:g}k", "bufsize": f"{kilobits:g}k"}
    return codecs.code_video(clip.frames, clip.fps, "libx264", usual | codecs.named(options))


def _capped(clip: Clip, rng: Random, bits: float, *options: str) -> Frames:
    """A site's cap on the bit rate, in bits a second for each pixel."""
    kilobits = max(1, round(bits * clip.frames[0, ..., 0].size / 1000))
    return _starved(clip, rng, kilobits, f"bufsize={2 * kilobits}k", *options)


def _filter(recipe: str, low: float, high: float) -> Step:
    return _pixels(lambda clip, rng, number: _filtered(clip, rng, recipe.format(f"{number:g}")), low, high)


def _filtered(clip: Clip, _: Random, *filters: str) -> Frames:
    return codecs.filter_video(clip.frames, clip.fps, filters)


def _vignette(clip: Clip, _: Random, radians: float = 0.5) -> np.ndarray:
    """The cos⁴ law, with this angle at the corners."""
    y, x = (np.arange(size) + 0.5 - size / 2 for size in clip.frames.shape[1:3])
    shade = np.cos(radians * np.hypot(y[:, None], x) / np.hypot(y[0], x[0])) ** 4
    return clip.frames * shade[..., None].astype(np.float32)


def _bars(level: int, clip: Clip, _: Random, share: float = 0.1) -> Frames:
    frames, rows = clip.frames.copy(), even(share * clip.frames.shape[1])
    frames[:, :rows] = frames[:, -rows:] = level
    return frames


def _blurred(frames: Frames, pixels: float, over_time: float = 0) -> np.ndarray:
    return ndimage.gaussian_filter(frames.astype(np.float32), (over_time, pixels, pixels, 0), truncate=2)


def _sharpened(clip: Clip, _: Random, amount: float = 0.6) -> np.ndarray:
    return clip.frames + amount * (clip.frames - _blurred(clip.frames, 1))


def _grain(clip: Clip, rng: Random, levels: float = 3) -> np.ndarray:
    return clip.frames + levels * rng.standard_normal(clip.frames.shape, np.float32)


def _graded(clip: Clip, _: Random, amount: float = 1) -> Frames:
    """More contrast, lifted mid-tones and a warm cast."""
    level = np.linspace(0, 1, 256) ** (1 - 0.08 * amount)
    cast = 1 + amount * np.array([[0.03], [0], [-0.04]])
    curves = to_uint8(255 * ((level - 0.5) * (1 + 0.1 * amount) + 0.5) * cast)
    return np.stack([curve[clip.frames[..., colour]] for colour, curve in enumerate(curves)], -1)


def _grainy(clip: Clip, rng: Random) -> np.ndarray:
    """Old black-and-white film."""
    grey = 1.4 * clip.frames.mean(-1, keepdims=True) - 40
    return to_uint8(grey + rng.normal(0, 3, grey.shape)).repeat(3, -1)


def _pure(clip: Clip, rng: Random) -> Frames:
    return np.uint8(255) * (clip.frames > np.quantile(clip.frames[0], rng.uniform(0.4, 0.995)))


def _sky(clip: Clip, rng: Random) -> np.ndarray:
    """A smooth area in a busy picture. Codecs can wipe its mark while the rest fares well."""
    frames = clip.frames
    if rng.random() < 0.6:
        frames = to_uint8(frames + rng.normal(0, rng.uniform(5, 25), (*frames.shape[1:3], 1)).astype("f4"))
    y, x = np.meshgrid(*(np.linspace(0, 1, n, dtype="f4") for n in frames.shape[1:3]), indexing="ij")
    reach = np.hypot(y / rng.uniform(0.25, 0.7), (x - rng.random()) / rng.uniform(0.12, 0.4))
    cover = np.clip((1 - reach) * rng.choice([6, 100]), 0, 1)[..., None].astype("f4")
    sky = rng.uniform(30, 240) + rng.normal(0, 20, 3) + rng.choice([0, 15, 60]) * y[..., None]
    return frames * (1 - cover) + sky.astype("f4") * cover


def _shadowed(clip: Clip, rng: Random) -> np.ndarray:
    """Partly dim, under soft shadows that come and go. The mark is faint there, and its host uncertain."""
    frames = clip.frames

    def field(count: int, pace: float, width: float) -> np.ndarray:
        noise = ndimage.gaussian_filter(rng.normal(size=(count, 48, 48)), (pace, width, width), mode="wrap")
        images = map(Image.fromarray, (noise / noise.std()).astype("f4"))
        return np.stack([np.asarray(each.resize(frames.shape[2:0:-1])) for each in images])[..., None]

    contrast = np.clip(field(1, 0, 7) + rng.uniform(-1.2, 0.5), rng.uniform(0.02, 0.2), 1)
    shadows = (field(len(frames), rng.uniform(3, 14), rng.uniform(1.2, 4)) - rng.uniform(0.5, 2)).clip(0)
    ground = np.float32(rng.triangular(5, 30, 160) * rng.uniform(0.7, 1.3, 3))
    return ground + contrast * (frames - ground) + rng.normal(0, 9) * shadows


STEPS: dict[str, Step | str] = {
    # Through libjpeg.
    "jpeg": _pixels(lambda clip, _, quality: codecs.jpeg(clip.frames, quality), 1, 100),
    # FFmpeg's JPEG, at this quantiser.
    "mjpeg": _codec("mjpeg", "qmin={0} qmax={0}", 2, 31),
    # MPEG-4 part 2, at this quantiser.
    "mpeg4": _codec("mpeg4", "qmin={0} qmax={0}", 2, 31),
    # At this CRF, and preset medium.
    "h264": _codec("libx264", "crf={0} preset=medium", 0, 51),
    # At this CRF, and preset veryfast.
    "h264fast": _codec("libx264", "crf={0} preset=veryfast", 0, 51),
    # At so many kilobits a second.
    "h264rate": _codec("libx264", "b={0}k maxrate={0}k bufsize={0}k preset=veryfast", 10, 100_000),
    # H.264 at CRF 23, with a cap on the bit rate.
    "starved": _pixels(_starved, 10, 100_000),
    "capped": _pixels(_capped, 0.1, 100),
    # At this CRF, and preset superfast.
    "hevc": _codec("libx265", "crf={0} preset=superfast x265-params=log-level=none:pools=none", 0, 51),
    # At this CRF.
    "vp9": _codec("libvpx-vp9", "crf={0} cpu-used=5", 1, 63),
    # At this CRF.
    "av1": _codec("libsvtav1", "crf={0} preset=10 svtav1-params=lp=1", 1, 63),
    "vf": Step.on_pixels(_filtered).among(_FILTERS, "move nothing (see also reframe)"),
    "graded": _pixels(_graded, -4, 4),
    "brightened": _pixels(lambda clip, _, share=0.08: np.float32(1 + share) * clip.frames - 2, -0.9, 3),
    "contrast": _pixels(lambda clip, _, factor: factor * (clip.frames - np.float32(128)) + 128, 0, 4),
    # A factor.
    "saturation": _filter("hue=s={0}", 0, 10),
    # Degrees.
    "hue": _filter("hue=h={0}", -180, 180),
    "grey": "saturation0",
    "vignette": _pixels(_vignette, 0, 1.2),
    # An unsharp mask.
    "sharpened": _pixels(_sharpened, 0, 5),
    # A Gaussian in space and time.
    "denoised": _pixels(lambda clip, _, pixels=0.7: _blurred(clip.frames, pixels, 0.5), 0, 10),
    "blurred": _pixels(lambda clip, _, pixels=1: _blurred(clip.frames, pixels), 0, 10),
    # Of this radius.
    "median": _filter("median=radius={0}", 1, 20),
    # White noise with this deviation, in levels of 255.
    "grain": _pixels(_grain, 0, 64),
    # Over this share of the height, at the top and at the bottom.
    "bars": _pixels(partial(_bars, 0), 0.01, 0.45),
    "whitebars": _pixels(partial(_bars, 255), 0.01, 0.45),
    # Old black-and-white film. From here on, the steps augment footage before it is marked.
    "grainy": Step.on_pixels(_grainy),
    "dark": Step.on_pixels(lambda clip, _: np.float32(1.2) * clip.frames - 70),
    "dim": Step.on_pixels(lambda c, rng: np.float32(rng.uniform(0.15, 0.5)) * c.frames + rng.uniform(5, 25)),
    "pure": Step.on_pixels(_pure),
    "shadowed": Step.on_pixels(_shadowed),
    "patch_of_sky": Step.on_pixels(_sky),
    "sky": "still@0.3 + patch_of_sky",
}
