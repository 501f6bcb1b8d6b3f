"""Every figure that a fit gives at rows: predictions, totals and effects."""
