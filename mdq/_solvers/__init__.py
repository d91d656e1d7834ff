"""The driver loop, descents, greedy picking, and solves for weights."""
