"""Searching and indexing as a GPU does them."""

import jax
import numpy as np
import pytest

from jaxcascade.dynamics import pieces
from jaxcascade.model import lookup


@pytest.mark.parametrize("count", [2, 3, 17, 18, 300])
def test_the_search_for_a_gpu_finds_what_numpy_does(count):
    random = np.random.default_rng(count)
    edges, t = np.sort(random.integers(100, size=count)) / 1, np.arange(-2, 102, 0.5)
    expected = np.clip(np.searchsorted(edges, t, side="right") - 1, 0, count - 2)
    np.testing.assert_array_equal(jax.jit(pieces._by_sixteenths)(edges, t), expected)


def test_the_lookup_for_a_gpu_has_the_gradient_of_indexing():
    random = np.random.default_rng(0)
    table, index = random.normal(size=(5, 3)), random.integers(5, size=(4, 2))
    weights, expected = random.normal(size=(4, 2, 3)), np.zeros((5, 3))
    np.add.at(expected, index, weights)
    for rows in (lookup.rows, lookup._by_mask):
        gradient = jax.jit(jax.grad(lambda table, rows=rows: (rows(table, index) * weights).sum()))
        np.testing.assert_allclose(gradient(table), expected)
        assert "scatter" not in gradient.trace(table).lower(lowering_platforms=("cuda",)).as_text()
