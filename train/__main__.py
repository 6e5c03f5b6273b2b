"""python -m train CONFIG --out DIR: the same as `lava train`."""

import sys

from lava_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
