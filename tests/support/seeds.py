"""Seeds for property tests."""

from hypothesis import strategies as st

#: Hypothesis would mix the constants of whatever code is loaded into draws of integers.
SEEDS = st.tuples(*[st.booleans()] * 32).map(lambda bits: sum(b << k for k, b in enumerate(bits)))
