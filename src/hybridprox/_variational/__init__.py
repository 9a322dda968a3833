"""Monotone variational inequalities."""
