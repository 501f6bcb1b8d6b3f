"""The conditional of a model that declares nothing, whose structure is found by probing."""
