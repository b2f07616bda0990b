import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import is_monotone, project

from agents import MonotonePoints, MonotoneTable

axes = st.lists(st.tuples(st.integers(1, 5), st.sampled_from([1, -1, 0])), min_size=1, max_size=4)


def updates(shape, seed, count):
    rng = np.random.default_rng(seed)
    # Few distinct values make ties common; the drift makes old points obsolete.
    values = rng.integers(-4, 5, count) + rng.integers(-1, 2) * (np.arange(count) // 8)
    return zip(rng.integers(shape, size=(count, len(shape))).tolist(), values.tolist(), strict=True)


@settings(max_examples=150)
@given(axes, st.integers(0, 10**6))
def test_the_projection_is_the_papers(axes, seed):
    shape, directions = zip(*axes, strict=True)
    table, expected = MonotoneTable(shape, directions, 1.0), np.ones(shape)
    for state, value in updates(shape, seed, 12):
        table.update(state, value)
        project(expected, directions, state, value)
        np.testing.assert_array_equal(table.to_array(), expected)
        assert is_monotone(expected, directions)


@settings(max_examples=150)
@given(axes, st.integers(0, 10**6), st.integers(0, 400))
def test_points_equal_the_table_after_any_updates(axes, seed, count):
    shape, directions = zip(*axes, strict=True)
    table, points = MonotoneTable(shape, directions, -2), MonotonePoints(shape, directions, -2)
    for state, value in updates(shape, seed, count):
        assert points[state] == table[state]
        table.update(state, value)
        points.update(state, value)
    for store in (points, *pickle.loads(pickle.dumps((points, table)))):
        np.testing.assert_array_equal(store.to_array(), table.to_array())


@pytest.mark.parametrize("directions", [(1, -1, 1, 1, -1, 1), (0, 0, 1, 0, -1, 0)])
def test_points_work_where_a_key_takes_several_words(directions):
    levels = np.array([0, 700, 1023])
    table, points = MonotoneTable((3,) * 6, directions), MonotonePoints((1024,) * 6, directions)
    for state, value in updates((3,) * 6, 0, 500):
        table.update(state, value)
        points.update(levels[state], value)
    assert all(points[levels[list(state)]] == table[state] for state in np.ndindex(table.shape))


def test_a_table_cut_into_many_boxes_is_reassembled():
    stores = [cls((9, 40, 30, 35), (1, 0, -1, 1)) for cls in (MonotoneTable, MonotonePoints)]
    for store in stores:
        for state, value in updates(store.shape, 1, 300):
            store.update(state, value)
    np.testing.assert_array_equal(stores[0].to_array(), stores[1].to_array())


def test_superseded_points_are_dropped():
    points = MonotonePoints((11,) * 12)
    for value in range(1, 1000):
        points.update((5,) * 12, value)
    assert (len(points), points[(10,) * 12], points[(4,) + (10,) * 11]) == (1, 999, 0)


def test_bad_input_is_refused():
    with pytest.raises(MemoryError, match="25.1 TB"):
        MonotoneTable((11,) * 12)
    with pytest.raises(ValueError, match="not monotone"):
        MonotoneTable((3,), initial=[0, 2, 1])
    for state, value in (((3,), 1), ((-1,), 1), ((0, 0), 1), ((0,), np.nan)):
        with pytest.raises(ValueError):
            MonotoneTable((3,)).update(state, value)
