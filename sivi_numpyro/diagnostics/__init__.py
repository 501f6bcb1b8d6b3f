"""ArviZ conversion, comparison, scores and plots, all computed from draws."""
