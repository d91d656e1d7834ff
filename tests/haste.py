"""Tests and examples spend their time compiling, so XLA is told not to optimise."""

import os

from mdq._runtime.compiling import OPTIONS


def skip_optimising():
    """For this process and its children. The caller's own flags come last, and so win."""
    flags = [f"--{name}={str(value).lower()}" for name, value in OPTIONS["none"].items()]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
