"""Watermark a video's picture and sound; later, find when, where and how it was forged."""
