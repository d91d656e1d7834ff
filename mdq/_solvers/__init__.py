"""The driver loop, descents, herding and thinning, and solves for weights and tangents."""
