"""Few and noisy points, whose noise a flexible scaling function could follow."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from jaxqmc.scaling import fit

sparse = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "scaling_coverage.py"))["sparse"]


@pytest.mark.parametrize(
    ("sizes", "noise", "index"),
    [
        pytest.param((9, 12), 0.0002, 25, id="a step at the critical point fits the noise"),
        pytest.param((6, 9, 12), 0.0005, 34, id="a long series fits the noise"),
    ],
)
def test_noise_does_not_pin_the_critical_point(sizes, noise, index):
    """The ratios cross at 1.455. Over many such sets, the fitted critical points scatter by 0.02 to 0.03."""
    rng = np.random.default_rng(0)
    sets = [sparse(rng, sizes, noise) for _ in range(index + 1)]
    result = fit(sets[index], bootstrap=64)
    for found in (result["critical_point"], result.stability[0].parameters["critical_point"]):
        assert 0.008 < found.error < 0.06
        assert abs(found.value - 1.455) < 3.5 * found.error
