"""Readers of file formats: bytes in, plain data out."""
