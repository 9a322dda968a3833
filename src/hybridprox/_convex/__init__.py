"""Convex programs and QPs, by proximal methods of multipliers."""
