"""Launches, bytes and waits for the host in each step, counted in the text of the compiled program."""

import math
import re
from collections import Counter

import jax

import jaxddm as jd
from jaxddm._montecarlo import driver

from . import targets

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier"}
_INSTRUCTION = re.compile(r"^\s+(ROOT )?%?([\w.\-]+) = (\(.*?\)|\S+) ([\w\-]+)\((.*?)\)(.*)$")


def _bytes(shape):
    arrays = re.findall(r"(pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, filter(None, sizes.split(",")))) for _, bits, sizes in arrays)


def _parse(text):
    """Each computation's instructions, as name: (shape, operation, operands, the rest)."""
    computations, current = {}, None
    for line in re.sub(r"/\*.*?\*/", "", text).splitlines():
        if header := re.match(r"(ENTRY )?%?([\w.\-]+) \(.*\{$", line):
            current = computations.setdefault("entry" if header[1] else header[2], {})
        elif current is not None and (found := _INSTRUCTION.match(line)):
            _, name, shape, operation, operands, rest = found.groups()
            current[name] = (shape, operation, re.findall(r"%([\w.\-]+)", operands), rest)
    return computations


def _called(rest, role):
    return re.search(rf"{role}=%?([\w.\-]+)", rest)[1]


def _traffic(computations, own, shape, operation, operands, rest):
    """Operands and results, whole. A scatter works in place, and a library's scratch space is not traffic."""
    sizes = [_bytes(own[name][0]) for name in operands]
    inside = computations[_called(rest, "calls")].values() if operation == "fusion" else ()
    if any(each[1] == "scatter" for each in inside):
        return 2 * (sum(sizes) - max(sizes))
    return sum(sizes) + _bytes(re.sub(r"s8\[\d+\]", "", shape) if operation == "custom-call" else shape)


def _totals(computations, name):
    total, own = Counter(), computations[name]
    for shape, operation, operands, rest in own.values():
        if operation == "while":
            trips = re.search(r'known_trip_count":\{"n":"(\d+)"', rest)
            inner = _totals(computations, _called(rest, "body"))
            total += Counter({key: value * (int(trips[1]) if trips else 1) for key, value in inner.items()})
            total["reads"] += not trips
        elif operation not in _FREE:
            total += Counter(launches=1, bytes=_traffic(computations, own, shape, operation, operands, rest))
    return total


def per_step(stack):
    """Over one turn of the main loop, with its refills and its condition."""
    computations, layout = _parse(targets.compiled_stack(stack).as_text()), stack.layout
    loops = [each[3] for each in computations["entry"].values() if each[1] == "while"]
    totals = [
        _totals(computations, _called(rest, "body")) + _totals(computations, _called(rest, "condition"))
        for rest in loops
    ]
    turn, steps = max(totals, key=lambda total: total["launches"]), layout.block * math.prod(layout.pace)
    states = layout.lanes * stack.width * stack.shares[0].work.kind.shape.nodes
    return {
        "launches a step": turn["launches"] / steps,
        "bytes a node-step": turn["bytes"] / steps / states,
        "steps between reads by the host": steps / (turn["reads"] + 1),
    }


def transfers(stack):
    kernel, arguments = driver.arguments(stack.machine, stack.layout, stack.filled)
    start = jax.eval_shape(kernel.start)
    reading = jax.eval_shape(kernel.run, *arguments, start)[2]

    def size(tree):
        return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))

    used = math.ceil(max(share.count for share in stack.shares) / stack.layout.tile) / stack.layout.tiles
    return {
        "kB sent": size(arguments) / 1e3,
        "kB made there": size(start) / 1e3,
        "kB fetched": size(reading) * used / 1e3,
    }


def counts():
    paper, figures = jd.CoupledDDM(jd.graphs.nine_node(), 0.1), {}
    calls = {
        "joint route, nine nodes": lambda: jd.simulate(paper, 3.0, 10**8, progress=False),
        "per-node route, four modes": lambda: jd.simulate(
            paper, 1.5, 10**7, tolerance=0.02, route="per-node", progress=False
        ),
    }
    for card, facts in targets.CARDS.items():
        for name, call in calls.items():
            stack = targets.stacks(call, targets.machine(card))[0]
            found = per_step(stack) | transfers(stack)
            figures[f"{card}, {name}"] = found | {
                "node-steps a second at most": facts.bandwidth / found["bytes a node-step"]
            }
    for verb in (jd.simulate, jd.sample):
        (stack,) = targets.stacks(lambda verb=verb: verb(paper, 3.0, 1_000), targets.machine("A100"))
        figures[f"A100, {verb.__name__} of 1,000 trials"] = transfers(stack)
    return figures
