"""The zeros of a difference of two curves."""

import numpy as np

from jaxqmc.statistics.crossings import find_crossings


def test_each_row_is_interpolated_linearly_on_an_uneven_grid():
    differences = np.array([[1.0, -3.0, 1.0], [1.0, 2.0, 3.0], [-1.0, 0.0, 1.0]])
    expected = [[0.25, 2.5], [np.nan, np.nan], [np.nan, 1.0]]
    np.testing.assert_array_equal(find_crossings(np.array([0.0, 1.0, 3.0]), differences), expected)


def test_a_function_gives_its_zeros_to_full_precision():
    grid = np.arange(1.0, 8.0)
    expected = [np.nan, np.nan, np.pi, np.nan, np.nan, 2 * np.pi]
    np.testing.assert_allclose(find_crossings(grid, np.sin(grid), np.sin), expected, rtol=1e-10)


def test_a_zero_on_the_grid_survives_rounding():
    roots = find_crossings(np.array([0.0, 1.0]), np.array([-1e-17, 1.0]), lambda x: x + 1e-17)
    np.testing.assert_allclose(roots, [0.0], atol=1e-10)
