"""The outer proximal iteration, and what every solver does around it."""
