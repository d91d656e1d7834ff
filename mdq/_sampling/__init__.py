"""Draws from a Density: chains, modes and their shares, whitening and diagnostics."""
