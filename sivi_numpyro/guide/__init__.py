"""The semi-implicit guide and its loss; `algorithm` is the place to start."""
