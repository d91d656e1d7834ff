"""From the values of a function at points to answers: surrogates, summaries and error bars."""
