"""The zero-mean kernel k₀, by centring or by Stein's operator, and the default kernels."""
