import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxddm._stepping import noise


@pytest.mark.parametrize(
    ("rounds", "words"),
    [
        # From Random123's kat_vectors: counter, key, result.
        (13, "00000000 00000000 00000000 00000000 9d1c5ec6 8bd50731"),
        (13, "ffffffff ffffffff ffffffff ffffffff fd36d048 2d17272c"),
        (13, "243f6a88 85a308d3 13198a2e 03707344 ba3e4725 f27d669e"),
        (20, "243f6a88 85a308d3 13198a2e 03707344 c4923a9c 483df7a0"),
    ],
)
def test_threefry_gives_the_published_answers(rounds, words):
    words = jnp.array([int(word, 16) for word in words.split()], jnp.uint32)
    np.testing.assert_array_equal(noise.threefry(words[2:4], words[0], words[1], rounds), words[4:])


def test_box_muller_is_accurate_and_reaches_past_five_sigma():
    words = np.r_[0, 2**32 - 1, np.random.default_rng(0).integers(2**32, size=10**5)].astype(np.uint32)
    pairs = noise.Normals.from_words(jnp.asarray(words)[None])
    radius, angle = np.sqrt(-2 * np.log(((words >> 10) + 0.5) / 2**22)), 2 * np.pi * ((words & 1023) + 0.5) / 1024
    np.testing.assert_allclose(pairs.at(jnp.uint32(0)), radius * np.cos(angle), atol=2e-5)
    np.testing.assert_allclose(pairs.at(jnp.uint32(1)), -radius * np.sin(angle), atol=2e-5)
    assert pairs.at(jnp.uint32(0))[0] > 5.6


def test_normals_are_normal_and_independent_across_steps_nodes_and_trials():
    keys = noise.stream_keys(jnp.array([0, 0], jnp.uint32), noise.Stream.PATH, 4)
    trial = jnp.arange(2**17, dtype=jnp.uint32)
    draws = np.asarray(
        jax.vmap(noise.Normals.from_words(noise.step_words(keys, trial, 0 * trial, 8)).at)(trial[:8]), float
    ).reshape(32, -1)
    assert stats.kstest(draws.ravel(), "norm").statistic < 2 / np.sqrt(draws.size)
    neighbours = np.concatenate([draws[:, ::2], draws[:, 1::2]])
    for values in (neighbours, neighbours**2):
        assert np.abs(np.corrcoef(values) - np.eye(64)).max() < 5 / np.sqrt(2**16)
