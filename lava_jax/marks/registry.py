"""From a name, as `--visual` and `--audio` take it, to a mark. Nothing heavy loads until then."""

from __future__ import annotations

import io
import threading
from contextlib import redirect_stdout
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lava_jax.errors import LavaError
from lava_jax.marks import load_marks
from lava_jax.marks.catalogue import Source, Track, parse
from lava_jax.marks.failure import blamed_on
from lava_jax.marks.key import Key

if TYPE_CHECKING:
    from lava_jax.marks.interface import PictureMark, SoundMark

_LOADING = threading.RLock()  # loading borrows the import path and the standard output


def picture_mark(spec: str | PictureMark, key: Key) -> PictureMark:
    """The picture mark that "NAME[:WEIGHTS]" names, its weights checked. A mark is returned as it is."""
    return _checked(_load(spec, "picture", key) if isinstance(spec, str) else spec, "picture")


def sound_mark(spec: str | SoundMark, key: Key) -> SoundMark:
    """The sound mark that "NAME[:WEIGHTS]" names, its weights checked. A mark is returned as it is."""
    return _checked(_load(spec, "sound", key) if isinstance(spec, str) else spec, "sound")


def builtin_picture(source: Source, key: Key) -> PictureMark:
    from lava_jax.marks.picture import BuiltinPicture

    return BuiltinPicture(key, load_marks(source.weights or "default")[0])


def builtin_sound(source: Source, key: Key) -> SoundMark:
    from lava_jax.marks.sound import BuiltinSound

    return BuiltinSound(key, load_marks(source.weights or "default")[1])


def _load(spec: str, track: Track, key: Key) -> Any:
    backend, source = parse(spec, track)
    if needs := backend.needs(source):
        raise LavaError(f"{backend.name} needs {'; and '.join(needs)}")
    module, function = f"lava_jax.marks.{backend.loaders[track]}".split(":")
    if backend.ships:
        return getattr(import_module(module), function)(source, key)
    origin = source.weights or "this package"
    if backend.downloads and not source.weights:
        origin = f"the network (offline, give {backend.name}:PATH for {backend.weights})"
    # Loaders chatter, and the standard output belongs to the reports.
    with _LOADING, blamed_on(f"cannot load {backend.name} from {origin}"), redirect_stdout(io.StringIO()):
        return getattr(import_module(module), function)(source, key)


def _checked(mark: Any, track: Track) -> Any:
    if not (hasattr(mark, "embed") and hasattr(mark, "read")):
        raise LavaError(
            f"a {type(mark).__name__} is no {track} mark; give a name, "
            f"or wrap a model in lava_jax.marks.bridge.Bridged{track.title()}"
        )
    if getattr(mark, "track", track) != track:
        raise LavaError(f"a {mark.track} mark was given for the {track}")
    return mark
