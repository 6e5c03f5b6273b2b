"""Steps that write on the picture. Training takes them as the definition of an overlay."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from lava_jax.channels.step import Step
from lava_jax.channels.truth import Frames
from lava_jax.media import Clip

Random = np.random.Generator
Colour = tuple[int, ...]
_LETTERS = list("abcdefghiklmnoprstuwyABEHMNST    ")
_CAPTION_SECONDS = 1.5
_WHITE, _BLACK = (255, 255, 255), (0, 0, 0)


class Layer:
    """A transparent sheet of the frames' size to draw on."""

    def __init__(self, frames: Frames) -> None:
        self._image = Image.new("RGBA", frames.shape[2:0:-1])
        self.draw = ImageDraw.Draw(self._image)

    def lay_on(self, frames: Frames, opacity: float = 1.0) -> None:
        if box := self._image.getbbox():
            left, top, right, bottom = box
            *_, alpha = layer = np.asarray(self._image.crop(box), np.float32).transpose(2, 0, 1)
            cover, under = alpha[..., None] * np.float32(opacity / 255), frames[:, top:bottom, left:right]
            under[:] = np.rint(under * (1 - cover) + layer[:3].transpose(1, 2, 0) * cover)


def _letters(rng: Random, count: float | np.integer) -> str:
    return "A" + "".join(rng.choice(_LETTERS, max(1, round(float(count))))).rstrip()


def _colour(rng: Random) -> Colour:
    return tuple(rng.integers(256, size=3).tolist())


def _style(rng: Random, size: float, *, edged: float) -> dict[str, Any]:
    """`edged` is the chance of a dark edge, a shadow or a box, which make letters legible on any ground."""
    fill = (_WHITE, (255, 230, 40), _colour(rng))[rng.choice(3, p=[0.75, 0.13, 0.12])]
    edge = rng.choice(["outline", "box", "shadow"], p=[0.6, 0.3, 0.1]) if rng.random() < edged else None
    widths = {"bold": size * rng.choice([0, 0.015, 0.04]), "width": max(1, size * rng.uniform(0.03, 0.14))}
    return {
        "size": max(6, round(size)),
        "fill": fill,
        "edge": edge,
        "ground": round(rng.uniform(110, 255)),
        **widths,
    }


def _write(layer: Layer, text: str, place: tuple[float, float], anchor: str, style: dict[str, Any]) -> None:
    font = {"font_size": style["size"], "anchor": anchor, "align": "center"}
    if style["edge"] == "box":
        box = np.add(
            layer.draw.textbbox(place, text, **font), np.array([-1, -1, 1, 1]) * 2.5 * style["width"]
        )
        layer.draw.rectangle(box.tolist(), (*_BLACK, style["ground"]))
    elif style["edge"] == "outline":
        layer.draw.text(place, text, _BLACK, stroke_width=round(style["width"] + style["bold"]), **font)
    elif style["edge"] == "shadow":
        layer.draw.text((place[0] + style["width"], place[1] + style["width"]), text, _BLACK, **font)
    layer.draw.text(place, text, style["fill"], stroke_width=round(style["bold"]), **font)


def _captions(clip: Clip, rng: Random, share: float = 0.06) -> Frames:
    """White letters with a dark edge, of this share of the height, low in the picture."""
    frames, (height, width) = clip.frames.copy(), clip.frames.shape[1:3]
    size, lasting = max(4, round(share * height)), max(1, round(_CAPTION_SECONDS * clip.fps))
    style = {"size": size, "fill": _WHITE, "edge": "outline", "bold": 0, "width": 1 + size // 12}
    place = width / 2, rng.uniform(0.7, 0.9) * height
    for start in range(0, len(frames), lasting):
        _write(
            layer := Layer(frames), _letters(rng, rng.uniform(0.6, 1.6) * width / size), place, "mm", style
        )
        layer.lay_on(frames[start : start + lasting])
    return frames


def _subtitles(clip: Clip, rng: Random) -> Frames:
    """Centred, in any style and at any height: a word at a time, or a line or two."""
    frames, (height, width) = clip.frames.copy(), clip.frames.shape[1:3]
    by_word = rng.random() < 0.55
    down = rng.uniform(0.55, 0.94) if rng.random() < 0.7 else rng.uniform(0.06, 0.6)
    size = min(height, width) * (rng.uniform(0.055, 0.13) if by_word else rng.uniform(0.035, 0.08))
    style, is_capital = _style(rng, size, edged=0.75 if down > 0.8 else 1), rng.random() < 0.3 + 0.4 * by_word
    lasting = max(2, round(clip.fps * (rng.uniform(0.25, 0.7) if by_word else rng.uniform(0.8, 3))))
    for start in range(-int(rng.integers(lasting)), len(frames), lasting):
        counts = (
            [rng.integers(1, 8)] if by_word else rng.uniform(0.5, 1.7, rng.choice([1, 1, 2])) * width / size
        )
        text = "\n".join(_letters(rng, count) for count in counts)
        _write(
            layer := Layer(frames),
            text.upper() if is_capital else text,
            (width / 2, down * height),
            "mm",
            style,
        )
        layer.lay_on(frames[max(start, 0) : max(0, start + lasting - rng.choice([0, 1, 3]))])
    return frames


def _logo(clip: Clip, rng: Random) -> Frames:
    """A name or an emblem at a side of the picture, which may hop to another."""
    frames, (height, width) = clip.frames.copy(), clip.frames.shape[1:3]
    size = rng.choice([height, width], p=[0.8, 0.2]) * rng.uniform(0.03, 0.075)
    style, opacity = _style(rng, size, edged=0.45), min(1, rng.uniform(0.45, 1.4))
    text, emblem = rng.choice(["@", "#", ""]) + _letters(rng, rng.integers(2, 10)), _colour(rng)
    has_emblem = rng.random() < 0.25
    for shown in np.split(frames, rng.integers(len(frames), size=rng.choice([0, 0, 1]))):
        is_right, margin = bool(rng.integers(2)), max(height, width) * rng.uniform(0.005, 0.055)
        x = width - margin if is_right else margin
        y = rng.choice(
            [margin + size / 2, height - margin - size / 2, height * rng.uniform(0.7, 0.9)], p=[0.5, 0.2, 0.3]
        )
        layer = Layer(frames)
        if has_emblem:
            left = x - 2.2 * size * is_right
            layer.draw.rounded_rectangle(
                [left, y - size, left + 2.2 * size, y + size], rng.uniform(0, size), emblem
            )
        _write(layer, text[-2:] if has_emblem else text, (x, y), "rm" if is_right else "lm", style)
        layer.lay_on(shown, opacity)
    return frames


def _badge(clip: Clip, rng: Random) -> Frames:
    """A graphic in a corner, such as a QR code or a crest, with a ground of its own or without."""
    frames, size = clip.frames.copy(), np.array(clip.frames.shape[1:3])
    sides = np.rint(size.min() * rng.uniform(0.07, 0.17) * np.array([1, rng.uniform(1, 2)])).astype(int)
    cell, margin = max(1, sides[0] // rng.integers(4, 16)), np.rint(size.min() * rng.uniform(0.01, 0.07, 2))
    top, left = np.where(rng.random(2) < [0.7, 0.5], margin, size - sides - margin).astype(int)
    ink = (rng.random(sides) < 0.45)[np.ix_(*(np.arange(side) // cell for side in sides))]
    under = frames[:, top : top + sides[0], left : left + sides[1]]
    if rng.random() < 0.6:
        under[:] = _BLACK if rng.random() < 0.6 else _colour(rng)
    under[:, ink] = _WHITE if rng.random() < 0.7 else _colour(rng)
    return frames


def _banner(clip: Clip, rng: Random) -> Frames:
    """A coloured band with a line of text, as in a broadcaster's lower third, or the same at the top."""
    frames, (height, width) = clip.frames.copy(), clip.frames.shape[1:3]
    tall, left = height * rng.uniform(0.06, 0.16), width * rng.choice([0, rng.uniform(0.02, 0.1)])
    top = height * rng.uniform(0, 0.08) if rng.random() < 0.3 else height * rng.uniform(0.88, 1) - tall
    right, size = left + (width - left) * min(1, rng.uniform(0.4, 1.15)), min(0.7 * tall, 0.07 * width)
    layer, ground = Layer(frames), _colour(rng)
    layer.draw.rectangle([left, top, right, top + tall], (*ground, min(255, round(rng.uniform(170, 400)))))
    text = _letters(rng, rng.uniform(0.4, 1.5) * (right - left) / size)
    fill = _BLACK if sum(ground) > 560 else _WHITE
    style = _style(rng, size * rng.uniform(0.6, 1), edged=0) | {"fill": fill}
    _write(
        layer, text.upper() if rng.random() < 0.5 else text, (left + size / 2, top + tall / 2), "lm", style
    )
    layer.lay_on(frames)
    return frames


def _titled(clip: Clip, rng: Random) -> Frames:
    """Lines of text that stand still, often on a panel. A codec skips them, so their mark goes stale."""
    frames, (height, width) = clip.frames.copy(), clip.frames.shape[1:3]
    size = round(height * rng.uniform(0.005, 0.08)) + 4
    lines = max(2, round(rng.uniform(0.1, 0.35) * height / size))
    ground = rng.choice([rng.uniform(0, 255, 3), np.full(3, 245), np.full(3, 20)])
    lengths = np.rint(rng.uniform(1, 2.5, lines) * width / size).astype(int)
    text = "\n".join("".join(rng.choice(_LETTERS, length)) for length in lengths)
    top = int(rng.integers(max(1, height - lines * size)))
    if rng.random() < 0.75:
        margin = round(size * rng.choice([0.3, 4]))
        frames[:, max(0, top - margin) : top + round(1.2 * lines * size) + margin] = ground
    layer = Layer(frames)
    layer.draw.text(
        (0.2 * width * rng.random(), top), text, _WHITE if ground.mean() < 128 else _BLACK, font_size=size
    )
    layer.lay_on(frames)
    return frames


STEPS: dict[str, Step | str] = {
    "captions": Step.on_pixels(_captions).within(0.01, 0.3),
    "subtitles": Step.on_pixels(_subtitles),
    "logo": Step.on_pixels(_logo),
    "badge": Step.on_pixels(_badge),
    "banner": Step.on_pixels(_banner),
    "any_overlay": "subtitles@0.45 | logo@0.33 | banner",
    "titled": Step.on_pixels(_titled),
}
