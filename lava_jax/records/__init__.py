"""Signed records: a small copy of a marked file, against which anyone can check it. See docs/method.md."""
