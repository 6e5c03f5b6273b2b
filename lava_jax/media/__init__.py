"""Decoding and encoding: files in, tracks of frames and samples out."""
