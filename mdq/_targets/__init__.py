"""What is approximated: distributions known in full, or by a log-density."""
