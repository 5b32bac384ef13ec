"""The transition, the midpoint and Lanczos's recurrence, each against plain linear algebra."""

import jax
import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from jaxddm._gaussian import transition as middle
from jaxddm._gaussian.krylov import lanczos
from jaxddm._gaussian.transition import transition

SEEDS = st.integers(0, 999)


def stable(seed, size=4):
    """A matrix whose modes all decay, and a noise's covariance."""
    matrix, root = np.random.default_rng(seed).normal(size=(2, size, size))
    return matrix + (0.2 - np.linalg.eigvals(matrix).real.min()) * np.eye(size), root @ root.T + np.eye(size)


def exact(matrix, noise, time):
    """From SciPy's exponential, and the stationary covariance of Lyapunov's equation."""
    carried, settled = scipy.linalg.expm(-matrix * time), scipy.linalg.solve_continuous_lyapunov(matrix, noise)
    decay = carried - np.eye(len(matrix))
    return decay, -np.linalg.solve(matrix, decay), settled - carried @ settled @ carried.T


@given(SEEDS, st.floats(1e-3, 30))
def test_a_stack_of_transitions_is_scipys(seed, time):
    models = [stable(seed), stable(seed + 1)]
    matrices, noises = map(np.array, zip(*models, strict=True))
    found = transition(matrices, time, noises, driven=True)
    for index, model in enumerate(models):
        np.testing.assert_allclose([part[index] for part in found], exact(*model, time), atol=1e-9)


def test_a_traced_transition_is_the_same():
    matrix, noise = stable(0)
    found = jax.jit(lambda matrix: transition(matrix, 2.0, noise, driven=True))(matrix)
    np.testing.assert_allclose(found, exact(matrix, noise, 2.0), atol=3e-5)


@given(SEEDS)
def test_the_midpoint_is_the_conditional_normal(seed):
    matrix, noise = stable(seed)
    half = transition(matrix, 0.3, noise)
    found = middle.midpoint(half, half.doubled(), 0.6, lambda covariance, shared: np.linalg.solve(covariance, shared).T)
    # By Bayes' rule: the midpoint's precision is its own, plus what the second half of the step says of it.
    carried, precision = half.decay + np.eye(4), np.linalg.inv(half.covariance)
    variance = np.linalg.inv(precision + carried.T @ precision @ carried)
    np.testing.assert_allclose(found.from_begin + np.eye(4) / 2, variance @ precision @ carried, atol=1e-9)
    np.testing.assert_allclose(found.from_end + np.eye(4) / 2, variance @ carried.T @ precision, atol=1e-9)
    np.testing.assert_allclose(found.variance, variance.diagonal() / 0.15, atol=1e-9)


@given(st.floats(-3, 30).filter(lambda rate: abs(rate) > 1e-3))
def test_one_modes_closed_forms_are_the_general_ones(rate):
    half = transition(np.array([[rate]]), 0.5, np.eye(1), driven=True)
    whole = half.doubled()
    found = middle.midpoint(half, whole, 1.0, lambda covariance, shared: shared / covariance)
    general = [whole.decay, found.from_end, half.integral - found.gain * whole.integral, found.variance]
    forms = (middle.mode_decay, middle.mode_sag, middle.mode_drift_sag, middle.mode_variance)
    np.testing.assert_allclose([form(rate) for form in forms], [each.item() for each in general], atol=1e-10)


@given(SEEDS, st.integers(1, 6))
def test_lanczos_keeps_twice_as_many_moments_as_it_takes_steps(seed, depth):
    matrix = stable(seed, 6)[1] / 10
    (diagonal,), (beside,) = lanczos(matrix.__matmul__, np.eye(6)[:, :1], depth, 1e-12)
    small = np.diag(diagonal) + np.diag(beside[:-1], 1) + np.diag(beside[:-1], -1)
    moments = [[np.linalg.matrix_power(each, power)[0, 0] for power in range(2 * depth)] for each in (small, matrix)]
    np.testing.assert_allclose(*moments, rtol=1e-8)
