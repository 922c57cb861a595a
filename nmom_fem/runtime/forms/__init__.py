"""Compiling forms: `jit` builds them with a checked toolchain, and `form_cache` keeps them."""
