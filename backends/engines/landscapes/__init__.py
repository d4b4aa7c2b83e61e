"""A probability or a mean as a function of the parameters, cheap enough to be searched."""
