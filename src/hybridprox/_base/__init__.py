"""What all solvers share: inputs, scaling, step rules, statuses and results."""
