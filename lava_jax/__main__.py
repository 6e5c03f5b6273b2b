"""`python -m lava_jax` is the lava command."""

import sys

from lava_jax.cli import main

sys.exit(main())
