"""Whether points, draws and scores can be trusted: `Check`, and the tests behind the warnings."""
