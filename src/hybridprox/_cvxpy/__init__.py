"""The parts of `hybridprox.cvxpy`."""
