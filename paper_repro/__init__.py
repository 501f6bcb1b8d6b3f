"""The experiments of Lee and Lee (arXiv 2512.00895), run through the public names of sivi_numpyro."""
