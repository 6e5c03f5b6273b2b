"""Synchronisation of a received track with its original: a path through time, its edit list, and a warp."""
