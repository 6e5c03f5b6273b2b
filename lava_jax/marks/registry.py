"""From a name, as `--visual` and `--audio` take it, to a mark. Nothing heavy loads until then."""

from __future__ import annotations

import difflib
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lava_jax.errors import LavaError
from lava_jax.marks.key import Key

if TYPE_CHECKING:
    from lava_jax.marks.interface import PictureMark, SoundMark

_BUILTIN = {"picture": "BuiltinPicture", "sound": "BuiltinSound"}


def picture_mark(spec: str | PictureMark, key: Key) -> PictureMark:
    """The picture mark that "NAME[:WEIGHTS]" names. A mark object is returned as it is."""
    return _mark(spec, "picture", key)


def sound_mark(spec: str | SoundMark, key: Key) -> SoundMark:
    """The sound mark that "NAME[:WEIGHTS]" names. A mark object is returned as it is."""
    return _mark(spec, "sound", key)


def _mark(spec: Any, track: str, key: Key) -> Any:
    if not isinstance(spec, str):
        return spec
    if spec != "builtin":
        near = difflib.get_close_matches(spec, ["builtin"], 1)
        raise LavaError(
            f"no {track} backend is named {spec!r}" + (f"; did you mean {near[0]}?" if near else "")
        )
    return getattr(import_module(f"lava_jax.marks.{track}"), _BUILTIN[track])(key)
