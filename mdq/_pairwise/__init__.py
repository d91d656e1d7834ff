"""Sums over pairs of points, in tiles and over devices. Nothing here knows any statistics.

Per-point data ("features") is a pytree whose leaves have the points on their last axis, so that
loops over points read memory in order.
"""
