"""Reading between the entries of a table."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Polynomial

from jaxddm._base.interpolate import polynomial, polynomial_slope, straight_lines


@given(st.integers(1, 4), st.integers(0, 999))
def test_a_polynomial_is_recovered_with_its_slope(degree, seed):
    rng = np.random.default_rng(seed)
    truth, knots, at = Polynomial(rng.normal(size=degree + 1)), rng.uniform(0.2, 1, degree + 1).cumsum(), rng.random(5)
    np.testing.assert_allclose(polynomial(knots, truth(knots), at), truth(at), atol=1e-9)
    np.testing.assert_allclose(polynomial_slope(knots, truth(knots), at), truth.deriv()(at), atol=1e-9)


def test_straight_lines_are_numpys_and_stop_short_of_an_overflow():
    knots, at = np.array([1.0, 2.0, 4.0]), np.array([0.0, 1.5, 3.0, 9.0])
    table = np.array([[1.0, 5.0], [3.0, 6.0], [2.0, np.inf]])
    found = straight_lines(knots, table, at)
    np.testing.assert_allclose(found[:, 0], np.interp(at, knots, table[:, 0]))
    np.testing.assert_allclose(found[:, 1], [5, 5.5, 6, np.inf])
