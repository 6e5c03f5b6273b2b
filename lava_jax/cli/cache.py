"""JAX keeps compiled programs between runs, so that only the first one waits for the compiler."""

import os
import sys

import platformdirs

LARGEST_BYTES = 512 << 20
# The others may import a user's module, which could change what any of our functions does.
_WITHOUT_OWN_CODE = ("embed", "record", "detect", "fuse", "demo")


def use_compile_cache(command: str = "") -> None:
    """Point JAX at the user's cache folder, unless its own variables or a host program have decided."""
    if "jax" in sys.modules:
        return
    os.environ.pop("LAVA_TRACES", None)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = platformdirs.user_cache_path("lava-jax", appauthor=False) / "jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its contents run as code
        (folder / "traces").mkdir(exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(LARGEST_BYTES))
        if command in _WITHOUT_OWN_CODE:
            os.environ["LAVA_TRACES"] = str(folder / "traces")
