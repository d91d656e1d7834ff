"""What is approximated, and the forms in which users hold points."""
