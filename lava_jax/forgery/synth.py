"""Generated clips: a drawn head that babbles before a landscape, and slides."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import fft, signal

from lava_jax.errors import LavaError
from lava_jax.media import Clip

Image = Float[np.ndarray, "_height _width 3"]
Plane = Float[np.ndarray, "_height _width"]

_SKINS = np.array([[236, 196, 168], [214, 164, 126], [172, 120, 86], [120, 80, 58]])
_HAIRS = np.array([[36, 30, 30], [92, 58, 36], [186, 146, 78], [140, 62, 34], [160, 160, 164]])
# The first three resonances of the vocal tract, in Hz, for vowels near a, e, i, o, u and schwa.
_VOWELS = np.column_stack(
    [[730, 530, 290, 560, 320, 500], [1100, 1850, 2250, 850, 880, 1500], [2450, 2500, 3000, 2400, 2250, 2500]]
)
_BANDWIDTHS = (90, 120, 180)


def synthetic_clip(
    seed: int, seconds: float = 6.0, height: int = 360, width: int = 640, fps: float = 25.0, rate: int = 16000
) -> Clip:
    """A clip that depends on `seed` alone. The face is in the middle, where the edits strike.

    It lasts `seconds`, with `fps` frames of `height` by `width` pixels and `rate` samples in each second.
    """
    count = round(seconds * fps)
    if count < 1 or min(height, width) < 16:
        raise LavaError("a generated clip needs at least one frame of 16 x 16 pixels")
    rng = np.random.default_rng([seed, 0])
    sound = babble(np.random.default_rng([seed, 1]), round(count / fps * rate), rate)
    loudness = np.array([part.std() for part in np.array_split(sound, count)])
    mouth = (loudness / loudness.max()) ** 0.7

    margin = max(2, height // 12)
    scenery = _scenery(rng, height + 2 * margin + 1, width + 2 * margin + 1)
    person = _Person.draw(rng, height, width)
    grain = rng.uniform(0.3, 1.5) * rng.standard_normal((height + 16, width + 16, 3), np.float32) + 0.5
    times = np.arange(count) / fps
    drift = margin * (1 + rng.uniform(0.1, 1) * _wander(rng, times, 0.06))
    sway = 0.012 * min(height, width) * _wander(rng, times, 0.3)
    blinks = (times + rng.uniform(0, 3)) % rng.uniform(2.2, 4) < 0.12

    frames = np.empty((count, height, width, 3), np.uint8)
    for index, (y, x) in enumerate(rng.integers(16, size=(count, 2))):
        image = _window(scenery, drift[index], height, width)
        person.paint(image, sway[index], mouth[index], blinks[index])
        image += grain[y : y + height, x : x + width]
        frames[index] = image.clip(0, 255, out=image)
    return Clip(frames, sound, fps, rate)


def slide(seed: int, lines: int = 2, seconds: float = 2.4, fps: float = 25.0) -> Clip:
    """Rows of strokes, like text, on a plain ground of 216 × 288. Nothing moves, and there is no sound."""
    rng = np.random.default_rng([seed, 2])
    ground = rng.choice(np.array([[0] * 3, [255] * 3, rng.integers(0, 256, 3), 255 * rng.integers(0, 2, 3)]))
    ink = np.zeros((216, 288, 1), bool)
    for top in rng.integers(10, 190, lines):
        size = rng.integers(1, 5)
        strokes = np.kron(rng.random((5, 240 // size)) < 0.4, np.ones((size, size)))
        ink[top : top + 5 * size, 24:264, 0] = strokes
    frame = np.where(ink, (ground + 160) % 256, ground).astype(np.uint8)
    return Clip(np.repeat(frame[None], round(seconds * fps), 0), np.zeros(0, np.float32), fps, 16_000)


def _wander(rng: np.random.Generator, times: np.ndarray, hertz: float) -> Float[np.ndarray, "frames 2"]:
    """A smooth path within ±1."""
    cycles = times[:, None, None] * hertz * rng.uniform(0.5, 1.8, (2, 2)) + rng.random((2, 2))
    return np.sin(2 * np.pi * cycles).mean(-1)


def _window(image: Image, corner: np.ndarray, height: int, width: int) -> Image:
    """A new image, cut out at a corner that lies between pixels."""
    (top, left), (down, right) = corner.astype(int), (corner % 1).astype(np.float32)
    part = image[top : top + height + 1, left : left + width + 1]
    rows = _between(part[:-1], part[1:], down)
    return _between(rows[:, :-1], rows[:, 1:], right)


def _between(start: Image, end: Image, share: float) -> Image:
    image = end - start
    image *= share
    image += start
    return image


def _texture(rng: np.random.Generator, height: int, width: int, slope: float) -> Plane:
    """Unit noise whose amplitude falls with frequency to the power `slope`, as in photographs."""
    frequency = np.hypot(fft.fftfreq(height)[:, None], fft.rfftfreq(width)) + 2 / height
    noise = fft.irfft2(fft.rfft2(rng.standard_normal((height, width))) / frequency**slope, (height, width))
    return ((noise - noise.mean()) / noise.std()).astype(np.float32)


def _ridge(rng: np.random.Generator, width: int) -> Float[np.ndarray, "width"]:
    waves = np.arange(1, 40)[:, None]
    phases = waves * np.linspace(0, 1, width) + rng.random(waves.shape)
    harmonics = rng.standard_normal(waves.shape) * np.sin(2 * np.pi * phases) / waves**1.6
    return harmonics.sum(0).astype(np.float32)


def _cover(image: Image, alpha: Plane, colour: np.ndarray) -> None:
    rows = alpha.any(1)
    colour = np.broadcast_to(np.asarray(colour, np.float32), image.shape)
    image[rows] += alpha[rows, :, None] * (colour[rows] - image[rows])


def _scenery(rng: np.random.Generator, height: int, width: int) -> Image:
    """A sky with clouds over ridges of hills."""
    y = np.linspace(0, 1, height, dtype=np.float32)[:, None]
    zenith = rng.uniform([50, 90, 140], [130, 160, 220])
    horizon = rng.uniform([185, 165, 140], [235, 215, 215])
    image = np.tile(zenith + y[..., None] * 1.6 * (horizon - zenith), (1, width, 1)).astype(np.float32)
    _cover(image, (0.4 * _texture(rng, height, width, 1.7)).clip(0, 0.85), np.array([232, 230, 228]))
    land, roughness = rng.uniform([40, 65, 35], [125, 125, 90]), rng.uniform(2, 11)
    for near in (0.35, 0.7, 1.0):
        ridge = 0.25 + 0.5 * near + 0.05 * _ridge(rng, width)
        ground = near * land + (1 - near) * 0.8 * horizon
        detail = near * roughness * _texture(rng, height, width, rng.uniform(0.8, 1.3))
        _cover(image, ((y - ridge) * height).clip(0, 1), ground + detail[..., None])
    return image


@dataclass(frozen=True)
class _Person:
    """A figure on its own canvas. `y` and `x` count half-heights of the head from its centre."""

    colours: Image
    alpha: Image
    y: np.ndarray
    x: np.ndarray
    unit: float
    left: int
    iris: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator, height: int, width: int) -> "_Person":
        unit = min(height, width) * rng.uniform(0.22, 0.27)
        margin = _sway_margin(height, width)
        span = min(width, round(3.6 * unit))
        y = (np.arange(height + 2 * margin + 1, dtype=np.float32)[:, None] - margin - 0.43 * height) / unit
        x = (np.arange(span + 2 * margin + 1, dtype=np.float32) - margin - span / 2) / unit
        shape = (len(y), len(x))
        colours, alpha = np.zeros((*shape, 3), np.float32), np.zeros((*shape, 3), np.float32)
        light = (1 - 0.12 * x * rng.uniform(-1, 1) - 0.13 * np.minimum(x**2, 1))[..., None]
        skin = rng.choice(_SKINS) * light + 2 * _texture(rng, *shape, 0.9)[..., None]
        hair = rng.choice(_HAIRS) * light + 7 * _texture(rng, *shape, 0.6)[:1, :, None]
        shirt = rng.uniform(40, 190, 3) * light + 5 * _texture(rng, *shape, 0.7)[..., None]
        hair_length, cheeks = rng.uniform(0, 0.45), rng.uniform(0.7, 0.8)
        fringe = _ellipse(y, x - rng.uniform(-0.2, 0.2), -0.95, 0.42, 0.95, unit)
        for part, colour in (
            (_ellipse(y, x, hair_length - 0.28, 0.88 + hair_length, cheeks + 0.14, unit), hair),
            (_ellipse(np.minimum(y, 2.3), x, 2.3, 1.15, 1.6, unit), shirt),
            (_ellipse(y, x, 0.95, 0.5, 0.36, unit), 0.82 * skin),
            (_ellipse(y, abs(x) - cheeks, 0.05, 0.18, 0.1, unit), 0.9 * skin),
            (_ellipse(y, x, 0, 1, cheeks, unit), skin),
            (_ellipse(y, x, 0, 1.04, cheeks + 0.04, unit) * fringe, hair),
            (_ellipse(y, abs(x) - 0.3, -0.3, 0.035, 0.18, unit), 0.8 * hair),
            (_ellipse(y, x, 0.18, 0.14, 0.1, unit / 4), 0.86 * skin),
        ):
            _cover(colours, part, colour)
            _cover(alpha, part, np.ones(3))
        return cls(colours, alpha, y, x, unit, (width - span) // 2, rng.uniform(30, 120, 3))

    def paint(self, image: Image, sway: np.ndarray, mouth: float, blink: bool) -> None:
        height, width = image.shape[:2]
        colours = self.colours.copy()
        rows = slice(*self.y[:, 0].searchsorted([-0.25, 0.8]))
        columns = slice(*self.x.searchsorted([-0.5, 0.5]))
        y, x, eyes = self.y[rows], self.x[columns], abs(self.x[columns]) - 0.3
        lid = _ellipse(y, eyes, -0.12, 0.012 if blink else 0.08, 0.15, self.unit)
        lips = _ellipse(y, x, 0.56, 0.055 + 0.12 * mouth, 0.27 - 0.04 * mouth, self.unit)
        gap = _ellipse(y, x, 0.56, 0.008 + 0.12 * mouth, 0.22 - 0.04 * mouth, self.unit)
        for part, colour in (
            (lid, np.array([232, 230, 226])),
            (lid * _ellipse(y, eyes, -0.12, 0.07, 0.07, self.unit), self.iris),
            (lid * _ellipse(y, eyes, -0.12, 0.035, 0.035, self.unit), np.array([22, 20, 20])),
            (lips, np.array([168, 78, 78])),
            (gap, np.array([52, 22, 26])),
            (gap * (y < 0.55 - 0.06 * mouth), np.array([226, 222, 212])),
        ):
            _cover(colours[rows, columns], part, colour)
        margin = _sway_margin(height, width)
        span = len(self.x) - 2 * margin - 1
        behind = image[:, self.left : self.left + span]
        behind *= 1 - _window(self.alpha, margin + sway, height, span)
        behind += _window(colours, margin + sway, height, span)


def _sway_margin(height: int, width: int) -> int:
    return 1 + min(height, width) // 64


def _ellipse(
    y: np.ndarray, x: np.ndarray, centre: float, tall: float, wide: float, sharpness: float
) -> Plane:
    """Coverage of an ellipse around (`centre`, 0), with an edge 1 / `sharpness` wide."""
    inside = 1 - np.hypot((y - centre) / tall, x / wide)
    return (0.5 + inside * min(tall, wide) * sharpness).clip(0, 1).astype(np.float32)


def babble(rng: np.random.Generator, samples: int, rate: int) -> Float[np.ndarray, "samples"]:
    """One made-up speaker in a quiet room, by source and filter: voiced syllables, hisses and pauses."""
    pitch = rng.uniform(90, 230)
    tract = 0.9 + pitch / 1000
    voice = np.zeros(samples + rate)
    at = round(rng.uniform(0.03, 0.2) * rate)
    while at < samples:
        for fall in np.linspace(1.15, 0.85, rng.integers(3, 10)):
            if at >= samples:
                break
            syllable = _vowel(rng, pitch * fall, tract, rate)
            if rng.random() < 0.4:
                syllable = np.concatenate([_hiss(rng, rate), syllable])
            voice[at : at + len(syllable)] += syllable * rng.uniform(0.5, 1)
            at += round(0.9 * len(syllable))
        at += round(rng.uniform(0.15, 0.55) * rate)
    room = signal.lfilter([0.5], [1, -0.85], rng.standard_normal(samples)) * 10 ** rng.uniform(-3.4, -2.5)
    speech = voice[:samples] * rng.uniform(0.25, 0.7) / np.abs(voice).max(initial=1e-9)
    return (speech + room).astype(np.float32)


def _vowel(rng: np.random.Generator, pitch: float, tract: float, rate: int) -> Float[np.ndarray, "samples"]:
    along = np.linspace(0, 1, round(rng.uniform(0.12, 0.3) * rate))
    frequency = pitch * (1 + rng.uniform(-0.12, 0.12) * along + 0.01 * np.sin(9 * along))
    harmonics = np.arange(1, int(min(5000, 0.45 * rate) / frequency.max()) + 1)
    phase = (2 * np.pi * np.cumsum(frequency) / rate).astype(np.float32)
    source = np.sin(np.outer(phase, harmonics.astype(np.float32))) @ (1 / harmonics)
    source += 0.03 * rng.standard_normal(len(along))
    sound = np.zeros_like(source)
    for formant, width, gain in zip(rng.choice(_VOWELS) * tract, _BANDWIDTHS, (1, -1, 0.8), strict=True):
        resonance = signal.iirpeak(min(formant, 0.45 * rate), formant / width, rate)
        sound += gain * signal.lfilter(*resonance, source)
    return sound / sound.std() * np.sin(np.pi * along).clip(0) ** 0.7


def _hiss(rng: np.random.Generator, rate: int) -> Float[np.ndarray, "samples"]:
    count = round(rng.uniform(0.04, 0.1) * rate)
    peak = signal.iirpeak(min(rng.uniform(2500, 6000), 0.4 * rate), 1.5, rate)
    return 0.5 * signal.lfilter(*peak, rng.standard_normal(count)) * np.hanning(count)
