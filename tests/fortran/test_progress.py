"""The rule for stalls."""

from hybridprox._native.progress import StallCounters


def test_only_a_clear_fall_is_progress_and_only_stuck_steps_are_hopeless():
    stall_counters = StallCounters(3, final=True)
    stall_counters.count([1, 1, 1], [0, 0, 0])
    for miss in (0.99, 0.98, 0.97):
        stall_counters.count([miss, miss, float("nan")], [0, 1, 1])
    assert stall_counters.without_progress.tolist() == [
        3,
        3,
        3,
    ] and stall_counters.failures.tolist() == [0, 3, 3]
    stall_counters.count([0.94], [1], slice(1, 2))  # small falls add up
    assert stall_counters.without_progress.tolist() == [
        3,
        0,
        3,
    ] and stall_counters.failures.tolist() == [0, 0, 3]
    assert stall_counters.least.tolist() == [1, 0.94, 1]
