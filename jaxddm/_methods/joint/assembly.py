"""Joins a scheme's arrays with a boundary and a recorder."""

import numpy as np

from ..._base.arrays import scalar, single, staged
from ..._base.types import Key
from ..._engine.lanes import Job
from ..._models.sde import Conserved
from ..._stepping.joint import JointAssembly
from ..._stepping.process import FirstPassage
from .maximum import RunningMaximum

# Gaps between thresholds that differ by less than this share are even, as far as float32 can tell.
_EVEN = 1e-6


def by_passage(assembly: JointAssembly, key: Key, conserved: Conserved | None) -> Job:
    """Each threshold is tested in every step."""
    recorder = FirstPassage(assembly.pool(conserved), assembly.step.timed, assembly.sde.choices.is_signed)
    return Job.empty(assembly.process(key), recorder, assembly.bundle.shape)


def by_maximum(assembly: JointAssembly, key: Key, conserved: Conserved | None) -> Job:
    """Fixed and symmetric thresholds are tested against a running maximum."""
    given = assembly.units.padded(
        assembly.request.thresholds.initial[0] / assembly.units.unit[: assembly.nodes], axis=1
    )[..., None]
    # The thresholds are on the third axis from the end.
    levels = np.sort(given, -3)
    gaps = np.diff(levels, axis=-3)
    is_even = np.allclose(gaps, gaps.mean(-3, keepdims=True), _EVEN, 0)
    maximum = RunningMaximum(
        pool=assembly.pool(conserved),
        levels=staged(levels),
        density=staged(1 / np.maximum(gaps.mean(-3), 1e-30)) if is_even else None,
        places=staged(given.argsort(-3).argsort(-3)) if (np.diff(given, axis=-3) < 0).any() else None,
        horizon=scalar(assembly.step.horizon),
    )
    return Job.empty(assembly.process(key, assembly.peak), single(maximum), assembly.bundle.shape)
