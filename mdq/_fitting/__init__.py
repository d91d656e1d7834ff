"""The recipes: default kernels, the one descent, the default fit, thinning and derivatives."""
