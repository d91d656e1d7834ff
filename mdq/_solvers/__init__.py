"""The driver loop, greedy picking, and solves for weights."""
