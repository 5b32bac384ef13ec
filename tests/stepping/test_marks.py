"""A step is fitted to the times on which it should end."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxddm._stepping.step_size import CORNER_SHARE, Marks


@given(st.lists(st.floats(0.01, 5), min_size=1, max_size=4, unique=True), st.floats(0.01, 2), st.booleans())
def test_a_fitted_step_ends_on_the_deadline_and_keeps_the_corners_share(times, dt, deadline):
    ones = np.ones(len(times))
    marks = Marks(6.0 if deadline else np.inf, np.sort(times), 30 * ones, ones, 10 * ones, 9 * ones)
    fitted = marks.fit(dt, 0.003)
    assert fitted <= dt * (1 + 1e-8)
    assert marks.bias(fitted) <= CORNER_SHARE * 0.003
    assert not deadline or 6 / fitted == pytest.approx(round(6 / fitted))
    assert marks.shortened(fitted, 0.003, 1) <= fitted / 2.2
