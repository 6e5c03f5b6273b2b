"""The jobs: embed, detect, fuse and demo."""
