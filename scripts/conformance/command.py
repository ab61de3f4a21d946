"""The command line of the comparison with CmdStan."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from conformance import ablation, comparison, functions, optima, posteriors
from conformance.generator import Generated, generate
from conformance.oracle import Case, Oracle, Reference
from conformance.ours import SECONDS, Worker
from conformance.shrinker import shrink
from conformance.verdicts import RIGHT, UNJUDGED, judge_alone


def _named(name: str) -> Generated:
    seed, index = name.split("-")
    return generate(int(seed), int(index))


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--cmdstan", type=Path, help="CmdStan's folder; default: $CMDSTAN")
    shared.add_argument("--output", type=Path, default=Path("runs/conformance"))
    shared.add_argument("--limit", type=float, default=SECONDS, help="our seconds for a program")
    many = argparse.ArgumentParser(add_help=False, parents=[shared])
    many.add_argument("--precompute", action="store_true", help="only cache CmdStan's values")
    many.add_argument("--save-all", action="store_true", help="save the right programs too")

    parser = argparse.ArgumentParser(
        description="Compare the embedded backend with CmdStan, whose values are cached. "
        "The status is 1 if a program is wrong or crashes."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    generated = commands.add_parser("generated", parents=[many], help="generated programs")
    generated.add_argument("--seed", type=int, nargs="+", default=[1])
    generated.add_argument("--count", type=int, default=100, help="programs of each seed")
    generated.add_argument("--only", type=_named, nargs="+", metavar="SEED-INDEX")
    generated.add_argument(
        "--each-rewrite-off", action="store_true", help="count what the check then catches"
    )
    database = commands.add_parser("posteriordb", parents=[many], help="posteriordb's models")
    database.add_argument("checkout", type=Path, help="a checkout of stan-dev/posteriordb")
    database.add_argument("--only", nargs="+", metavar="MODEL")
    modes = commands.add_parser("optima", parents=[shared], help="densities, optima and Laplace")
    modes.add_argument("checkout", type=Path, help="a checkout of stan-dev/posteriordb")
    modes.add_argument("--only", nargs="+", metavar="POSTERIOR")
    files = commands.add_parser("files", parents=[many], help="NAME.stan, with any NAME.data.json")
    files.add_argument("programs", type=Path, nargs="+")
    smaller = commands.add_parser("shrink", parents=[shared], help="cut failing programs down")
    smaller.add_argument("programs", type=_named, nargs="+", metavar="SEED-INDEX")
    functions.add_command(commands, shared)
    return parser


def _cases(chosen: argparse.Namespace) -> dict[str, Case]:
    if chosen.command == "generated":
        every = (generate(seed, index) for seed in chosen.seed for index in range(chosen.count))
        return {program.name: program.case for program in chosen.only or every}
    if chosen.command == "posteriordb":
        cases, missing = posteriors.cases(chosen.checkout)
        if missing:
            print(f"The checkout has no data for: {' '.join(missing)}")
        return {name: case for name, case in cases.items() if name in (chosen.only or cases)}
    cases = {}
    for path in chosen.programs:
        case, data = Case(path.read_text(encoding="utf-8")), path.with_suffix(".data.json")
        cases[path.stem] = replace(case, data=data.read_text()) if data.exists() else case
    return cases


def _shrink(program: Generated, oracle: Oracle, worker: Worker, folder: Path) -> None:
    def run(case: Case) -> comparison.Outcome:
        answer = worker.ask(case)
        if verdict := judge_alone(answer):
            return comparison.Outcome(case, Reference("not asked"), answer, verdict)
        return comparison.compare({program.name: case}, oracle, worker)[program.name]

    outcome = run(program.case)
    if outcome.verdict.kind not in (RIGHT, UNJUDGED):
        outcome = run(shrink(program, outcome.verdict, worker, oracle).case)
        comparison.save(program.name, outcome, folder)
        print(outcome.case.source, end="")
    print(f"// {program.name}: {outcome.verdict.kind} {outcome.verdict.reason}\n", flush=True)


def main(arguments: list[str] | None = None) -> int:
    chosen = _parser().parse_args(arguments)
    if chosen.command == "optima":
        return optima.compare(
            chosen.checkout, chosen.cmdstan, chosen.output / "optima", chosen.only
        )
    oracle = Oracle(chosen.cmdstan, notify=lambda text: print(text, file=sys.stderr, flush=True))
    if chosen.command == "functions":
        return functions.run(chosen, oracle)
    with Worker(chosen.limit) as worker:
        if chosen.command == "shrink":
            for program in chosen.programs:
                _shrink(program, oracle, worker, chosen.output / "shrunk")
            return 0
        cases = _cases(chosen)
        if chosen.precompute:
            oracle.precompute(list(cases.values()))
            return 0
        if getattr(chosen, "each_rewrite_off", False):
            return ablation.run(cases, oracle, chosen.limit)
        outcomes = comparison.compare(cases, oracle, worker)
    comparison.save_all(outcomes, chosen.output, chosen.save_all)
    if chosen.command != "generated":
        for name, outcome in outcomes.items():
            for warning in outcome.answer.warnings:
                print(f"warning, {name}: {warning}")
    print(comparison.summary(outcomes))
    return int(comparison.has_failed(outcomes))
