"""What weighted draws show of their law: its shape, modes and tails, and how well chains mix."""
