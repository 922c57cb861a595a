"""The flags with which forms are compiled: ours, and those that the environment adds."""

import os
import platform
import sysconfig
from contextlib import suppress
from functools import cache
from pathlib import Path

# No -march=native, as machines share caches, and no -ffast-math, as NaN must stay detectable.
C_FLAGS = ("-O2", "-g0", "-fno-math-errno", "-w")

# What setuptools passes on. Of the programs only the arguments count, so that a node with no
# compiler, or with another, can still load the forms.
_FLAG_VARIABLES = ("CFLAGS", "CPPFLAGS", "LDFLAGS")
_PROGRAM_VARIABLES = ("CC", "LDSHARED")
_PROCESSOR_FIELDS = ("vendor_id", "model name", "flags", "CPU part", "Features", "cpu")


def describe_added_flags() -> str:
    """Describe the flags that the environment adds, for the key of the form cache."""
    flags = {name: os.environ.get(name, "").split() for name in _FLAG_VARIABLES}
    flags |= {name: os.environ.get(name, "").split()[1:] for name in _PROGRAM_VARIABLES}
    text = "".join(f"{name}={words}" for name, words in flags.items() if words)
    # These read the same on every node, and mean something else on each.
    every_flag = f"{text} {sysconfig.get_config_var('CFLAGS')}".lower()
    if any(flag in every_flag for flag in ("=native", "-xhost")):
        text += describe_processor()
    return text


@cache
def describe_processor() -> str:
    """The processor's model and instruction sets, or else the name of this machine."""
    lines = []
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    known = {line for line in lines if line.partition(":")[0].strip() in _PROCESSOR_FIELDS}
    return "\n".join(sorted(known)) or platform.node()
