"""The lava command."""
