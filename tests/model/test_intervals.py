import pytest
from scipy.stats import t

from jaxbdsde.model.intervals import student


@pytest.mark.parametrize("runs", [2, 3, 4, 8, 51, 999, 1000, float("inf")])
def test_students_quantile(runs):
    assert student(runs) == pytest.approx(t.ppf(0.975, runs - 1), abs=1e-5)
