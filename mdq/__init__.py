"""Replace a probability distribution by a few well-placed, optionally weighted points."""

__version__ = "0.1.0"
