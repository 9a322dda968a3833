"""Multistage stochastic variational inequalities."""
