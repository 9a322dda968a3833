import numpy as np
import pytest

from hybridprox import _core


def test_penalty_is_equation_3():
    random = np.random.default_rng(0)
    w, y, c = random.normal(size=50), random.uniform(0, 2, 50), np.full(50, 3.0)
    total, derivative = _core.probe_penalty(w, y, c, np.full(50, -np.inf), np.zeros(50))
    assert total == pytest.approx((np.maximum(y + c * w, 0) ** 2 - y**2).sum() / 6)
    assert derivative == pytest.approx(np.maximum(y + c * w, 0))


def test_derivative_of_two_sided_rows_matches_differences():
    random = np.random.default_rng(1)
    (w, y), c = random.normal(size=(2, 30)), random.uniform(0.5, 5, 30)
    lower, upper = random.choice([-np.inf, -1, 0], 30), random.choice([np.inf, 1, 0], 30)

    def penalty(w):
        return _core.probe_penalty(w, y, c, lower, upper)

    slopes = [(penalty(w + h)[0] - penalty(w - h)[0]) / 2e-6 for h in 1e-6 * np.eye(30)]
    assert penalty(w)[1] == pytest.approx(slopes, abs=1e-6)


def test_a_large_multiplier_does_not_cancel():
    assert _core.probe_penalty([1e-12], [1e8], [1], [-np.inf], [0])[0] == pytest.approx(1e-4, 1e-14)
