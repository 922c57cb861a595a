"""Compiling forms, and the cache that keeps them."""
