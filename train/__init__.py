"""The recipe for training, from a checkout."""
