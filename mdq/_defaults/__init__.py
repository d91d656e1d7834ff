"""The kernel and the start that a user did not give, and every fitted constant."""
