"""`fit`, the posterior it returns, and one module per method."""
