"""The way from a request to its result: a method plans it, the runner runs and checks it, and its sums are assessed."""

from functools import partial

from .._base.inputs import count, key_words
from .._base.interrupts import keeping
from .._base.types import Key, RouteName
from .._montecarlo.assess import build_result
from .._montecarlo.kept import Kept
from .._montecarlo.network import Batch
from .._montecarlo.progress import progress_bar, wall_seconds
from .._montecarlo.registry import methods_for, plan_for
from .._montecarlo.runner import Runner
from .._montecarlo.summed import Effort, Summed, missed_targets, spend
from .._results.result import Result
from .._results.samples import Samples
from .._stepping.request import Request

# If planning takes fewer seconds than this, the better estimate that it gives is worth the wait.
_QUICK_PLANNING = 4
# Trials that a target is taken to need, before any has been run.
_USUAL_FOR_A_TARGET = 1_000
# The values of a lane's state, over all lanes, that `batch_size` may ask for.
_MOST_BATCH_VALUES = 2**24
FEWER_TRIALS = "Fewer trials, or a looser tolerance, would shorten it."


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the `result` of the trials that were finished."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def statistics(
    request: Request,
    key: Key,
    effort: Effort,
    route: RouteName | None = None,
    batch_size: int | None = None,
    progress: bool = False,
    curve: bool = False,
) -> Result:
    lanes = _check_batch(request, batch_size)
    key = key_words(key)
    with progress_bar(progress, advice=_advice(request, effort, route)) as bar:
        planning, each = methods_for(request, route)[0].forecast(request)
        if planning > _QUICK_PLANNING:
            bar.forecast(planning + wall_seconds(each * (_USUAL_FOR_A_TARGET if effort.targets else effort.trials)))
        run = Summed(plan_for(request, key, route))
        runner = Runner(bar, lanes)

        def with_result(stop: KeyboardInterrupt) -> KeyboardInterrupt:
            if not (sums := run.sums()).trials.any():
                return stop
            note = "The run was interrupted, so this result is partial: it holds the trials that were finished."
            return Interrupted(build_result(run.plan, sums, curve, (note,), partial=True))

        with keeping(with_result):
            check = runner.complete(run, partial(spend, effort, runner, run))
    return build_result(run.plan, run.sums(), curve, missed_targets(run, effort), check=check)


def samples(batches: list[Batch], batch_size: int | None = None, progress: bool = False) -> Samples:
    lanes = _check_batch(batches[0].request, batch_size)
    run = Kept(batches)
    with progress_bar(progress, advice=FEWER_TRIALS) as bar:
        check = Runner(bar, lanes).complete(run)
    return run.samples(check)


def _check_batch(request: Request, batch_size: object) -> int | None:
    rows = request.sde.drift.size * request.levels
    return None if batch_size is None else count(batch_size, "batch_size", most=max(_MOST_BATCH_VALUES // rows, 1))


def _advice(request: Request, effort: Effort, route: RouteName | None) -> str:
    options = ["a larger target_se" if effort.targets else "fewer trials, or target_se=0.05 in their place"]
    if len(request.asked) > 1 and any(method.route == "per-node" for method in methods_for(request)):
        options.append("only some nodes, with nodes=" if route != "joint" else 'leaving out route="joint"')
    options += ["leaving out group="] if request.groups else []
    return f"To shorten it: {'; '.join(options)}; or a looser tolerance. Ctrl-C keeps what is finished."
