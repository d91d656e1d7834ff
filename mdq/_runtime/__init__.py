"""Compiling, control flow between compiled stages, and what only an eager call can do."""
