"""`jaxddm reproduce`: the paper's figures and claims, from fresh simulation."""

import sys
import warnings
from collections import Counter
from pathlib import Path

import pandas

from ..._base.inputs import count
from ..._results.disk import FORMAT_VERSION, write_atomically
from ..._results.files import table_bytes, versions
from ...plot._style import save_panels
from . import curves, limits
from .findings import RULE, Effort, Finding
from .rules import correction, table

_STUDIES = (
    curves.graph,
    curves.reduced_ddm,
    curves.against_centralized,
    correction,
    curves.reduced_ou,
    table,
    limits.asymptotic_optimality,
    limits.group_size,
)


def reproduce(folder: Path, quick: bool, seed: int) -> str:
    """Write the pictures, their data and the report; return a summary."""
    seed = count(seed, "seed", 0)
    effort = Effort(20_000, 4_096, seed) if quick else Effort(400_000, 40_000, seed)
    folder.mkdir(parents=True, exist_ok=True)
    findings: list[Finding] = []
    remarks: list[str] = []
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        for number, study in enumerate(_STUDIES, 1):
            print(f"[{number}/{len(_STUDIES)}] {study.__name__.replace('_', ' ')}", file=sys.stderr, flush=True)
            before = len(said)
            found = study(effort)
            remarks += [f"In {study.__name__.replace('_', ' ')}: {warning.message}" for warning in said[before:]]
            for finding in found if isinstance(found, list) else [found]:
                heading = f"{finding.title}\n{finding.parameters}"
                save_panels(folder / f"{finding.name}.png", finding.panels, min(len(finding.panels), 3), heading)
                write_atomically(folder / f"{finding.name}.csv", table_bytes(finding.data, FORMAT_VERSION))
                findings.append(finding)
    findings.sort(key=lambda finding: (finding.name[0] not in "ft", finding.name))
    claims = [
        {"source": finding.name, **claim._asdict(), "verdict": claim.verdict}
        for finding in findings
        for claim in finding.claims
    ]
    write_atomically(folder / "claims.csv", table_bytes(pandas.DataFrame(claims), FORMAT_VERSION))
    tally = Counter(claim["verdict"] for claim in claims)
    summary = (
        f"Of {len(claims)} claims, {tally['holds']} hold, {tally['fails']} do not, and {tally['unclear']} are too "
        "close to call. The claims are the paper's, tested on its own model. One that does not hold shows the limit of "
        "an approximation, and is no fault of this run."
    )
    report = _report(findings, effort, summary, list(dict.fromkeys(remarks)))
    write_atomically(folder / "report.md", report.encode())
    verdicts = [line for finding in findings for line in _verdicts(finding)]
    return "\n".join([*verdicts, "", f"{summary} See {str(folder / 'report.md')!r}."])


def _verdicts(finding: Finding) -> list[str]:
    words = {"holds": "holds", "unclear": "too close", "fails": "does not hold"}
    lines = [
        f"  {words[claim.verdict]:<14} {claim.text}"
        + f" ({claim.estimate}, where it needs {claim.needed})" * (claim.verdict == "fails")
        for claim in finding.claims
    ]
    return [finding.title, *lines, *(f"  {text}" for text in _why(finding))]


def _why(finding: Finding) -> list[str]:
    return [f"Why: {finding.why}"] if finding.why and any(claim.verdict == "fails" for claim in finding.claims) else []


def _report(findings: list[Finding], effort: Effort, summary: str, said: list[str]) -> str:
    lines = [
        "# Srivastava and Leonard (2014), reproduced",
        f"{summary} {RULE} Bars in the pictures are two standard errors.",
        f"{effort.trials:,} trials a curve and {effort.graph_trials:,} a graph of an ensemble; seed {effort.seed}; "
        + ", ".join(f"{name} {version}" for name, version in versions().items())
        + f"; format_version {FORMAT_VERSION}.",
    ]
    for finding in findings:
        rows = [f"| {c.text} | {c.test} | {c.estimate} | {c.needed} | **{c.verdict}** |" for c in finding.claims]
        table = "\n".join(["| Claim | Measure | Ours | Needed | Verdict |", "|---|---|---|---|---|", *rows])
        lines += [
            f"## {finding.title}",
            f"Parameters: {finding.parameters}.",
            f"![{finding.title}]({finding.name}.png)",
            table,
            *_why(finding),
            f"Data: [{finding.name}.csv]({finding.name}.csv)",
        ]
    if said:
        lines += ["## Warnings during the run", "\n".join(f"- {warning}" for warning in said)]
    return "\n\n".join(lines) + "\n"
