import numpy as np

from slam_core.arrays import (
    best_per_group,
    expand_ranges,
    find_sorted,
    mean_per_group,
    median_per_group,
    rank_in_group,
    rows_per_group,
)


def test_operations_on_groups():
    groups = np.array([1, 0, 1, 0, 1])
    costs = np.array([5.0, 4, 1, 2, 3])
    assert best_per_group(groups, costs).tolist() == [3, 2]
    assert rank_in_group(groups, costs).tolist() == [2, 1, 0, 0, 1]
    assert mean_per_group(groups, costs[:, None]).tolist() == [[3], [3]]


def test_an_empty_group_has_no_rows_and_no_median():
    groups = np.array([2, 0, 2, 0, 0])
    assert [rows.tolist() for rows in rows_per_group(groups, 4)] == [[1, 3, 4], [], [0, 2], []]
    medians = median_per_group(groups, np.array([1.0, 9, 2, 4, 5]), 4)
    assert np.array_equal(medians, [5, np.nan, 1.5, np.nan], equal_nan=True)


def test_keys_are_found_or_marked_missing():
    rows, found = find_sorted(np.array([2, 5, 9]), np.array([9, 3, 2, 10]))
    assert found.tolist() == [True, False, True, False] and rows[found].tolist() == [2, 0]


def test_ranges_are_concatenated():
    assert expand_ranges(np.array([7, 0, 3]), np.array([2, 0, 3])).tolist() == [7, 8, 3, 4, 5]
