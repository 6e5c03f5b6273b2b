"""Names for stored scores that change whenever the scores could.

Weights that a backend downloads by itself are known only by its name. Old scores stay on disk until they are
deleted.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from pathlib import Path

import jax

import lava_jax
from lava_jax.data.record import FORMAT
from lava_jax.data.settings import Extraction
from lava_jax.data.splits import Entry, stable_hash
from lava_jax.files import file_sha256
from lava_jax.marks.catalogue import parse
from lava_jax.own_code import source_files
from lava_jax.plugins import digest, load

# These choose which clips are measured, by whom and where to, and change no score.
_LOGISTICS = {"clips", "train", "validation", "shard", "shards", "workers", "cache"}
# All else in the package counts as making scores, so that no new module can be forgotten.
_CONSUMERS = {"cli", "evaluation", "training"}
_WEIGHT_SUFFIXES = {".pth", ".pt", ".jit", ".pkl", ".json", ".npz", ".safetensors"}


def fingerprint(settings: Extraction, home: Path = Path()) -> dict[str, object]:
    """The settings, and digests of the weights and the code that make the scores, and where they run."""
    reader = digest(load(settings.dataset, home), settings.dataset) if ":" in settings.dataset else None
    return {
        "format": FORMAT,
        **{name: value for name, value in asdict(settings).items() if name not in _LOGISTICS},
        "weights": _digest(list(_backend_files(settings))),
        "code": _code_digest(),
        "reader": reader,
        "versions": {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "av", "pillow")},
        "backend": [jax.default_backend(), jax.local_devices()[0].device_kind],
        "precision": [jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision],  # type: ignore[attr-defined]
    }


@cache
def _code_digest() -> str:
    """Taken once, since an edit does not reach code that is already loaded."""
    package = Path(lava_jax.__file__).parent
    files = (file for file in package.rglob("*") if file.suffix in (".py", ".npz"))
    return _digest(sorted(file for file in files if file.relative_to(package).parts[0] not in _CONSUMERS))


def source_name(source: Entry, seed: int) -> str:
    """Changes with the labels and with each file's size and time, but not when the dataset is moved."""
    states = [
        (file.stat().st_size, int(file.stat().st_mtime)) if file.is_file() else None for file in source.files
    ]
    spans = source.fake and (source.fake.visual, source.fake.audio, source.fake.spans)
    return short_name(source.name, source.group, [file.name for file in source.files], states, spans, seed)


def short_name(*parts: object) -> str:
    return f"{stable_hash(*parts):016x}"


def _backend_files(settings: Extraction) -> Iterator[Path]:
    for backend, source in parse(settings.visual, "picture"), parse(settings.audio, "sound"):
        if weights := source.weights:
            yield weights
            if weights.suffix == ".py" and weights.is_file():
                yield from source_files(f"{weights}:", Path())
            # A backend that takes a folder may load more than one file from it.
            if weights.is_dir() or backend.files:
                beside = (weights if weights.is_dir() else weights.parent).glob("*")
                yield from sorted(file for file in beside if file.suffix in _WEIGHT_SUFFIXES)
        if source.checkout:
            yield from sorted(source.checkout.rglob("*.py"))


def _digest(files: list[Path]) -> str:
    whole = hashlib.sha256()
    for path in filter(Path.is_file, files):
        whole.update(bytes.fromhex(file_sha256(path)))
    return whole.hexdigest()[:16]
