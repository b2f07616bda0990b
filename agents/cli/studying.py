"""The commands that run whole studies."""

from argparse import Namespace
from pathlib import Path

from agents.cli.inspecting import Output
from agents.study.design import LEARNERS, Study, paper_study
from agents.study.runner import run_study


def compare(arguments: Namespace) -> Output:
    """Run agents on problems over several seeds, and write a report."""
    names = [name for word in arguments.agents or LEARNERS for name in word.split(",") if name]
    seeds = 5 if arguments.seeds is None else arguments.seeds
    return _run(Study(arguments.targets, names, seeds, arguments.iterations), arguments)


def reproduce(arguments: Namespace) -> Output:
    """Rerun the study in Jiang and Powell's paper, and write a report."""
    return _run(paper_study(arguments.seeds, quick=arguments.quick), arguments)


def _run(study: Study, arguments: Namespace) -> Output:
    try:
        outcome = run_study(
            study,
            arguments.out,
            workers=arguments.workers,
            scheduler=arguments.scheduler,
            progress_bar=not arguments.json,
        )
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Finished runs are kept; the same command goes on.") from None
    report = str(Path(arguments.out) / "report.html")
    lines = [
        f"{row['problem']:<21} {row['agent']:<22} value {row['value']:>9.2f}"
        + ("" if row["percent"] is None else f" {row['percent']:>6.1f}% of optimal")
        for row in outcome.summary
    ]
    lines += [f"FAILED {name}: {cause}" for name, cause in outcome.failures.items()]
    lines.append(f"{outcome.n_run} runs made, {outcome.n_reused} reused. Report: {report}")
    facts = {"ok": not outcome.failures, "report": report, **outcome._asdict()}
    return facts, "\n".join(lines)
