"""The rule for stalls."""

from hybridprox._native.progress import StallCounters


def test_only_a_clear_fall_is_progress_and_only_failed_steps_count_as_failures():
    counters = StallCounters(3, final=True)
    counters.count([1, 1, 1], [0, 0, 0])
    for residual in (0.99, 0.98, 0.97):
        counters.count([residual, residual, float("nan")], [0, 1, 1])
    assert counters.without_progress.tolist() == [3, 3, 3]
    assert counters.failures.tolist() == [0, 3, 3]
    counters.count([0.94], [1], slice(1, 2))  # small falls add up
    assert counters.without_progress.tolist() == [3, 0, 3]
    assert counters.failures.tolist() == [0, 0, 3]
    assert counters.least.tolist() == [1, 0.94, 1]
