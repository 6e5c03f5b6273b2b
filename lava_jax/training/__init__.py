"""Gradient training of fusions and aligners."""
