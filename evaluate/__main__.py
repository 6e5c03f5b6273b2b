"""`python -m evaluate CONFIG --out DIR`, which is `lava evaluate`."""

import sys

from lava_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
