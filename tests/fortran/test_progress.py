"""The rule for stalls."""

from hybridprox._native.progress import Tallies


def test_only_a_clear_fall_is_progress_and_only_stuck_steps_are_hopeless():
    tallies = Tallies(3, final=True)
    tallies.note([1, 1, 1], [0, 0, 0])
    for miss in (0.99, 0.98, 0.97):
        tallies.note([miss, miss, float("nan")], [0, 1, 1])
    assert tallies.idle.tolist() == [3, 3, 3] and tallies.hopeless.tolist() == [0, 3, 3]
    tallies.note([0.94], [1], slice(1, 2))  # small falls add up
    assert tallies.idle.tolist() == [3, 0, 3] and tallies.hopeless.tolist() == [0, 0, 3]
    assert tallies.record.tolist() == [1, 0.94, 1]
