"""Watermarks: each writes itself into a track and reads what is left of itself."""
