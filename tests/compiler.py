"""Most programs here run for milliseconds, so the tests would spend their time waiting for XLA."""

import atexit
import os
import shutil
import subprocess
import sys
import tempfile

# Unoptimised code compiles in a quarter of the time.
FLAGS = (
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_cpu_parallel_codegen_split_count=1"
)
DEFAULTS = {"xla_backend_optimization_level": 3, "xla_cpu_use_fusion_emitters": True}
# The first line of a subprocess that has much to compile.
PRELUDE = f"import runpy; runpy.run_path({__file__!r})['optimise_only_the_marks']()\n"


def set_environment():
    """Call it before JAX is imported. Workers and subprocesses inherit it; a variable that is set stays."""
    if "XLA_FLAGS" not in os.environ:
        for flags in FLAGS, FLAGS.split()[0], "":  # XLA aborts on a flag that it has retired
            os.environ["XLA_FLAGS"] = flags
            probe = subprocess.run([sys.executable, "-c", "import jax; jax.devices()"], capture_output=True)
            if not probe.returncode:
                break
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="lava-compiled-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # only profilers read them
    # Threads that spin while they wait take the core of the other worker.
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def optimise_only_the_marks():
    """The streamed marks go through whole files, so they compile as they do for a user."""
    if os.environ["XLA_FLAGS"] != FLAGS:
        return
    import jax

    from lava_jax import compiling

    def with_options(usual):
        return lambda function, optimised=False: jax.jit(
            function, compiler_options=DEFAULTS if optimised else usual
        )

    compiling.quick_jit = with_options(compiling.CPU_OPTIONS)
    import lava_jax.marks.picture
    import lava_jax.marks.sound  # noqa: F401

    # With any options it refuses to run inside another `jit`, as the real one does.
    compiling.quick_jit = with_options({"xla_backend_optimization_level": 0})
