"""The door: containers, names, chains, bounds and precision, to and from one flat matrix."""
