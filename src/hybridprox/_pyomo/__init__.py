"""From a Pyomo model to an `NLModel`, and from its result back."""
