"""The per-node method: what it can serve, at what cost, and its plan."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Bool

from ..._base import limits
from ..._base.bundle import PerMember
from ..._base.devices import TILE
from ..._base.inputs import key_words, list_nodes
from ..._base.types import Key
from ..._gaussian.krylov import MOST_FACTORIZED
from ..._stepping.bias import Features
from ..._stepping.passage import Pooled, is_rare, mean_times
from ..._stepping.request import Request, node_obstacle
from ..._stepping.schemes import exact_scheme
from ..._stepping.step_size import CORNER_SHARE, TIMING_COST, Guess, choose_step, on_list, prefers_timing
from ..plan import CORE_RATE, CannotServeError, Forecast, Jobs, Method, Plan, Work
from .importance import Window, error_window, log_bound
from .laws import Laws, NodeLaws, has_independent_modes, node_keys
from .works import Group, step_cost, works

# Decides, for each node and threshold, its step, its number of modes and how its error rate is found.

# The reduction's share of the tolerance. The step has the rest. A node whose reduction takes twice its share is
# refused.
_REDUCTION = 0.25
# A search states the bias of up to this share, or one hub could put a thousand nodes on the joint route.
_SEARCH_REDUCTION = 2
# A rare rate is still worth having, with its bias stated, if the reduction takes so many times the whole tolerance.
_RARE_REDUCTION = 4
# A node's relaxation times in one step, past which the bridge's bias has not been measured.
_MOST_BEND = 4.0
# θ²·dt: the likelihood ratio must be seen on the scale at which it changes.
_TILT_RESOLUTION = 3.0
# Where tilted paths cannot serve, plain ones may still count errors down to e⁻²⁰, at the limit on trials.
_LOG_COUNTABLE = -20
# The least bound that a float64 holds with room to spare.
_LOG_LEAST_BOUND = -690
# A threshold of the user's own allows no leaps, so a tilted trial gets only this share of the limit on steps.
_WITHOUT_LEAPS = 1 / 20
# A search keeps this width ready, so that its later requests compile nothing.
_USUAL_WIDTH = 8
# Compiling a kernel takes as long as so many node-steps in each step of a usual run: 3 s, over 100,000 trials of 25.
_COMPILING = 150


class NodePlanner:
    """Fills `plain`, `tilted`, `posterior`, `log_bound` and `tolerance`, which are as in a `Plan`."""

    def __init__(self, request: Request, key: Key) -> None:
        self.request = request
        self.survey = request.survey
        self.accuracy = request.accuracy
        self.key = key_words(key)
        self.plain = Jobs(request.cells)
        self.tilted = Jobs(request.cells)
        self.posterior = np.zeros(request.cells, bool)
        self.log_bound = np.full(request.cells, np.inf)
        self.tolerance = max(self.accuracy.tolerance if self.accuracy.dt is None else 0.0, limits.FINEST_BIAS)
        self._step_tolerance = (1 - _REDUCTION) * self.accuracy.tolerance
        self._column = np.zeros(request.nodes, int)
        self._column[request.asked] = np.arange(len(request.asked))

    def run(self, only_errors: Bool[np.ndarray, "thresholds asked"] | None = None) -> None:
        """With `only_errors`, plan just the error rates that it marks."""
        wanted = np.ones(self.request.cells, bool) if only_errors is None else only_errors
        columns = np.flatnonzero(wanted.any(0))
        if not len(columns):
            return
        laws = Laws(self.survey, _REDUCTION * self.accuracy.tolerance)
        groups: list[Group] = []
        for block in np.array_split(columns, range(laws.reducer.block, len(columns), laws.reducer.block)):
            for cells in laws.cells(self.request.asked[block], wanted[:, block]):
                groups += self._groups(cells, only_errors is None)
        for tilted, jobs in enumerate((self.plain, self.tilted)):
            self._assemble([group for group in groups if (group.window is not None) == tilted], jobs, tilted)

    def _guess(self, cells: NodeLaws, errors: np.ndarray | bool, timed: np.ndarray | bool) -> Guess:
        """`errors` is where the step must serve the error rate too."""
        survey = self.survey
        scales = survey.scales(cells.outlook, np.broadcast_to(errors, len(cells.nodes)), cells.level, cells.nodes)
        features = Features(rivals=1, moving=survey.moving, grouped=False, limit=survey.limit, timed=timed)
        return Guess(exact_scheme(survey.sde, survey.flow), scales, features, survey.earliest)

    def _longest(self, guess: Guess) -> np.ndarray:
        corners = CORNER_SHARE if len(self.survey.corners) else 0
        with np.errstate(divide="ignore"):  # a lone node never relaxes
            return np.minimum(
                guess.longest((1 - corners) * self._step_tolerance, each=True), _MOST_BEND / guess.scales.rate
            )

    def _usual(self, guess: Guess) -> np.ndarray:
        return self._longest(guess) if self.accuracy.dt is None else np.full(len(guess.scales.time), self.accuracy.dt)

    def _groups(self, cells: NodeLaws, plain: bool) -> Iterator[Group]:
        every = np.ones(len(cells.nodes), bool)
        orders, error = cells.fit(~every, every)
        times_only = self._guess(cells, False, False)
        if not plain:
            yield from self._rare(cells, every, orders, error, times_only)[0]
            return
        timed = prefers_timing(lambda timed: self._longest(times_only.timed(timed)), TIMING_COST, self.accuracy.dt)

        # A longer step makes the posterior weights heavier, and rates that are left to tilted paths allow a longer
        # step.
        means = cells.laws.means
        pooled = Pooled(means.slope[cells.nodes], cells.system(orders, np.flatnonzero(every)).pooled_variance)
        posterior = self.request.posterior[cells.level, cells.nodes] & (pooled.variance > 0) & means.straight
        aimed = is_rare(cells.outlook, posterior, pooled, 0.0)
        aimed = is_rare(cells.outlook, posterior, pooled, self._usual(self._guess(cells, ~aimed, timed)))
        self._check_reach(cells, self._guess(cells, ~aimed, timed))

        groups, unserved = self._rare(cells, aimed, orders, error, times_only)
        yield from groups
        counted = ~aimed | (unserved & (cells.outlook.log_error > _LOG_COUNTABLE))
        yield from self._plain(cells, counted, posterior & ~aimed, timed)

    def _check_reach(self, cells: NodeLaws, guess: Guess) -> None:
        dt = self._usual(guess)
        times = np.minimum(mean_times(cells.outlook, guess.scales), self.survey.limit)
        steps = np.nan_to_num(times / dt, nan=np.inf, posinf=np.inf)
        if steps[worst := steps.argmax()] > limits.MEAN_STEPS:
            raise self.survey.out_of_reach(cells.level, cells.nodes[worst], steps[worst], dt[worst])

    def _plain(self, cells: NodeLaws, counted: np.ndarray, posterior: np.ndarray, timed: np.ndarray) -> Iterator[Group]:
        """`counted` is where these trials give the error rate."""
        orders, error = cells.fit(counted, np.ones_like(counted))
        most = _SEARCH_REDUCTION if self.request.purpose.repeated else 2 * _REDUCTION
        if (failed := ~(error <= most * self.accuracy.tolerance)).any():
            labels = [self.request.model.nodes[node] for node in cells.nodes[failed]]
            raise CannotServeError(
                f"The evidence at nodes {list_nodes(labels)} cannot be reduced to a few modes within "
                f"tolerance={self.accuracy.tolerance:g}: the error would be {error[failed].max():.2g}. "
                'Pass route="joint", or a looser tolerance.'
            )
        guess = self._guess(cells, counted, timed)
        marks = self.survey.marks(cells.outlook, counted, cells.nodes)
        dt = choose_step(self._usual(guess), marks, self._step_tolerance, self.accuracy.dt)
        self._claim(guess.bias(dt) + marks.bias(dt) + error)
        self.posterior[cells.level, self._column[cells.nodes]] = posterior
        for timing in np.unique(timed):
            yield Group(cells, np.flatnonzero(timed == timing), orders, dt, marks, posterior, bool(timing))

    def _rare(
        self, cells: NodeLaws, aimed: np.ndarray, orders: np.ndarray, error: np.ndarray, times_only: Guess
    ) -> tuple[list[Group], np.ndarray]:
        """Bounds the rates that are negligible, and aims tilted paths at the rest. Also says where neither serves."""
        negligible = self.request.purpose.negligible
        unserved = aimed & (negligible is not None)
        if negligible and self.survey.moving != "anyhow" and (rows := np.flatnonzero(aimed)).size:
            bound = log_bound(cells, rows, cells.system(orders, rows), error[rows])
            unserved[rows] = ~(bound < np.log(negligible))
            proved = np.where(unserved[rows], np.inf, np.maximum(bound, _LOG_LEAST_BOUND))
            self.log_bound[cells.level, self._column[cells.nodes[rows]]] = proved
        if not unserved.any():
            return [], unserved
        group = self._tilted(cells, unserved, self._longest(times_only.timed(True)))
        unserved[group.rows] = False
        return [group], unserved

    def _claim(self, bias: np.ndarray) -> None:
        self.tolerance = max(self.tolerance, float(bias.max(initial=0)))

    def _tilted(self, cells: NodeLaws, wanted: np.ndarray, tested: np.ndarray) -> Group:
        """Of the rows wanted, those that tilted paths can serve. `tested` is a step that serves the right threshold."""
        survey = self.survey
        orders, error = cells.fit(wanted, wanted)
        if survey.flow.may_grow and not has_independent_modes(survey):
            # The grid's pieces are an eighth of the time long. A parabola through exp(2·growth·t) misses by about this.
            blur = (-survey.flow.leak.min() * cells.outlook.error_time / 8) ** 3 / 32
            error = error + blur * np.maximum(-cells.outlook.log_error, 1)
        rows = np.flatnonzero(wanted)
        window = Window(*np.ones((len(Window._fields), len(wanted))))
        for field, values in zip(window, error_window(cells, rows, cells.system(orders, rows)), strict=True):
            field[rows] = values

        # Only errors count now. Their rate changes by θ for a unit shift of the threshold, and most come early in the
        # window.
        guess = self._guess(cells, True, False)
        scales = guess.scales.at_side(cells.correct > 0)
        scales = scales._replace(
            slope=np.maximum(window.theta, scales.slope), time=np.minimum(window.end / 3, scales.time)
        )
        guess = guess._replace(scales=scales)
        longest = on_list(np.minimum(self._longest(guess), _TILT_RESOLUTION / window.pace))
        marks = survey.marks(cells.outlook, wanted, cells.nodes)
        dt = choose_step(np.minimum(longest, self.accuracy.dt or np.inf), marks, self._step_tolerance)

        most = limits.HORIZON if survey.moving != "anyhow" else _WITHOUT_LEAPS * limits.MEAN_STEPS
        served = wanted & (error <= _RARE_REDUCTION * self.accuracy.tolerance) & (window.end / dt <= most)
        # Aims go wherever the gap is narrow, even if few trials last until then, as under a leak and a falling
        # threshold. Errors may then weigh more than 1, and counting them is better.
        served &= window.log_weight < 0
        self._claim((guess.bias(dt) + marks.bias(dt) + error)[served])
        tested = marks.fit_anywhere(tested, self._step_tolerance)
        return Group(cells, np.flatnonzero(served), orders, dt, marks, np.zeros_like(served), False, window, tested)

    def _assemble(self, groups: list[Group], jobs: Jobs, tilted: int) -> None:
        counts = Counter(width for group in groups for width in group.widths)
        independent = has_independent_modes(self.survey)
        if self.request.purpose.repeated and independent and max(counts, default=1) > 1:
            counts.setdefault(_USUAL_WIDTH, 0)
        padded = _padding(counts, independent)
        keys = node_keys(self.request.flow, self.key, tilted)
        for group in groups:
            chosen = np.array([padded[width] for width in group.widths])
            for width in np.unique(chosen).tolist():
                rows = group.rows[chosen == width]
                recipe = partial(_works, group, width, keys, self._step_tolerance)
                for row, work in zip(rows, recipe(rows, 0), strict=True):
                    jobs.add_node(work, (recipe, row), group.cells.level, int(self._column[group.cells.nodes[row]]))


def _works(
    group: Group, width: int, keys: np.ndarray, tolerance: float, rows: np.ndarray, shortenings: int
) -> list[Work]:
    dt = group.dt.copy()
    dt[rows] = group.marks.rows(rows).shortened(dt[rows], tolerance, shortenings)
    tested = None if group.tested is None else group.tested * dt / group.dt
    return works(group._replace(rows=rows, dt=dt, tested=tested), width, keys)


def _padding(counts: Counter[int], independent: bool) -> dict[int, int]:
    """A few nodes join the next wider kernel, where their idle modes cost less than compiling their own would."""
    padded = {}
    wider = None
    for width in sorted(counts, reverse=True):
        if (
            wider is None
            or counts[width] * (step_cost(wider, independent) - step_cost(width, independent)) > _COMPILING
        ):
            wider = width
        padded[width] = wider
    return padded


# The per-node method: what it can serve, and at what cost.

# On a graph up to this size, asking for fewer nodes never changes the route, and so never a node's trials.
_SMALL = 256
# The joint method wins a near tie, as it compiles once. On a tiny graph compiling is most of a run, so it wins by more.
_TINY = 12
_HANDICAP = 1.5
_TINY_HANDICAP = 20
# Planning is set against a run of 10,000 trials of 50 steps.
_USUAL_STEPS = 5e5
# The usual number of modes, if they are independent and if not; a drift that varies doubles it.
_USUAL_MODES = {True: 4, False: 8}
# For the first forecast: the seconds of planning one threshold of one node, and the node-steps of a trial of it.
_CELL_SECONDS = 5e-4
_TRIAL_STEPS = 300


class PerNodeMethod(Method):
    route = "per-node"

    def obstacle(self, request: Request) -> str | None:
        return node_obstacle(request) or ("group=, which needs every node of a trial" if request.groups else None)

    def cost(self, request: Request) -> PerMember:
        if len(request.asked) < request.nodes and request.nodes > _SMALL:
            return 0.0
        survey = request.survey
        size = request.bundle.own(request.flow.size)
        independent = has_independent_modes(survey)
        modes = min(size, _USUAL_MODES[independent]) * (2 if survey.drift_sd.any() else 1)
        each = step_cost(modes, independent) + _planning_seconds(request) * CORE_RATE / _USUAL_STEPS
        pace = request.bundle.apart(survey.usual_pace).sum((-2, -1))
        return (_HANDICAP if size > _TINY else _TINY_HANDICAP) * each * pace

    def forecast(self, request: Request) -> Forecast:
        cells = len(request.asked) * request.levels
        planning = _planning_seconds(request) * len(request.asked) + _CELL_SECONDS * cells
        return Forecast(planning, _TRIAL_STEPS / CORE_RATE * cells)

    def plan(self, request: Request, key: Key, size: int | None) -> Plan:
        request.bundle.part_with(True)
        nodes = NodePlanner(request, key)
        nodes.run()
        # Rare errors have trials of their own here, so one tile tells how many more are needed.
        return Plan(
            request, self.route, nodes.plain, nodes.tilted, nodes.posterior, nodes.log_bound, nodes.tolerance, TILE
        )


def _planning_seconds(request: Request) -> float:
    """For one node, roughly: a fixed part, and a part for each entry that is multiplied (`benchmarks/run costs`)."""
    size = request.bundle.own(request.flow.size)
    entries = request.flow.sparse.nnz
    if has_independent_modes(request.survey):
        return 7e-4 if size <= MOST_FACTORIZED else 3e-3 + 2e-7 * (entries + 5 * size)
    return 5e-3 + 3e-9 * size**2 if size <= MOST_FACTORIZED else 0.03 + 3e-6 * (entries + 20 * size)
