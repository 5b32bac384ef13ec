"""One footing for models of a group whose likelihoods are of different kinds: how well each predicts pairs of members.

A pair's trial falls in one class: by its two choices, by when the first came, and by the gap to the second. Each
model's chance of each class is counted in simulated trials. The sum of the observed classes' log chances is a pairwise
composite likelihood, and so is highest, on average, for the true model. Each node's own density would not do: it hardly
tells shared evidence from shared choices, which differ in how members go together.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from .fitted import Fit
from .predicted import Responses, by_trial, observed, predicted

# The observed quantiles that part the classes. A close follower is the mark of a choice that was seen.
_FIRSTS = (1 / 3, 2 / 3)
_GAPS = (0.1, 0.3, 0.6)
# Each choice is upper, lower or none.
_CLASSES = 3 * 3 * (len(_FIRSTS) + 1) * (len(_GAPS) + 1)
# All the pairs of twelve nodes. Of more, so many are drawn.
_MOST_PAIRS = 66


class Pairs:
    """Of the data that some fits share."""

    def __init__(self, fitted: Fit) -> None:
        seen = observed(fitted)
        # A time without its choice is in no class.
        known = by_trial(fitted, np.isnan(seen.time) | (seen.choice != 0), False)
        together = known.T.astype(float) @ known
        pairs = [pair for pair in itertools.combinations(range(known.shape[1]), 2) if together[pair]]
        self.ends = np.random.default_rng(0).permutation(np.array(pairs, int).reshape(-1, 2))[:_MOST_PAIRS]
        self._present = np.asarray(known[:, self.ends].all(-1))
        # As many pairs as there are members over 2 would make a whole likelihood, if they were independent.
        self._weights = known.sum(1) / 2 / np.maximum(self._present.sum(1), 1)
        self._fitted = fitted
        first, gap = self._times(by_trial(fitted, seen.time, np.nan)[:, self.ends])
        self._edges = [
            np.nanquantile(each[self._present], levels) if np.isfinite(each[self._present]).any() else []
            for each, levels in ((first, _FIRSTS), (gap, _GAPS))
        ]
        self._observed = np.array(list(self._classes(seen)))

    @staticmethod
    def _times(time: Float[np.ndarray, "*rest 2"]) -> tuple[np.ndarray, np.ndarray]:
        return np.fmin(time[..., 0], time[..., 1]), np.abs(time[..., 0] - time[..., 1])

    def _classes(self, responses: Responses) -> Sequence[Int[np.ndarray, "*repeats trials"]]:
        times, choices = by_trial(self._fitted, responses.time, np.nan), by_trial(self._fitted, responses.choice, 0)
        found = []
        for pair in self.ends:
            time, choice = times[..., pair], choices[..., pair] + 1
            in_order = np.where(time[..., 1:] < np.nan_to_num(time[..., :1], nan=np.inf), choice[..., ::-1], choice)
            first, gap = map(np.digitize, self._times(time), self._edges)
            shape = (3, 3, len(_FIRSTS) + 1, len(_GAPS) + 1)
            found.append(np.ravel_multi_index((in_order[..., 0], in_order[..., 1], first, gap), shape))
        return found

    def _logs(self, drawn: Responses) -> Float[np.ndarray, "trials"]:
        total = np.zeros(len(self._weights))
        for classes, seen, present in zip(self._classes(drawn), self._observed, self._present.T, strict=True):
            # Half a count each, so that a class that was never drawn is not impossible.
            counts = np.bincount(classes[:, present].ravel(), minlength=_CLASSES) + 0.5
            total += present * np.log(counts[seen] / counts.sum())
        return total * self._weights

    def logs(self, fitted: Fit) -> Float[np.ndarray, "trials"]:
        """Each trial's.

        Each node's own density tells a coupling poorly, so a composite fit may be far from its model's best here.
        It is therefore scored at the best of its profiles' points, and on fresh trials, so that none wins by luck.
        """
        tried = [None, *fitted._plausible]
        best = max(tried, key=lambda made: self._logs(predicted(fitted, made, key=1)).sum()) if tried[1:] else None
        return self._logs(predicted(fitted, best))
