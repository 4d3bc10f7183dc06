"""Sets AutoMinMax against Adam, tuned for each task of a small tier and a real one.

    python benchmarks/minmax_suite.py adam                    # tune the baseline, and confirm it
    python benchmarks/minmax_suite.py rivals                  # untuned Adam, and SOAP
    python benchmarks/minmax_suite.py auto --equal-time
    python benchmarks/minmax_suite.py methods --seeds 101     # the papers', with base="auto"
    python benchmarks/minmax_suite.py auto --long             # ten times the calls
    python benchmarks/minmax_suite.py endure --tasks plain-digits --seeds 101  # 50,000 turns
    python benchmarks/minmax_suite.py auto --set lr_factor=3  # or any option of AutoMinMax
    python benchmarks/minmax_suite.py report
    python benchmarks/minmax_suite.py picture --output suite.png
    python benchmarks/minmax_suite.py forget                  # after a change to AutoMinMax

Each finished run is stored, so a command resumes where it stopped, and several copies of it share
the work. Times compare only on one machine: on another, give --results a new file.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

from suite import real_data
from suite.comparison import CONFIRMATION_SEEDS, LONG, Comparison
from suite.optimizers import METHODS, SOAP, UNTUNED_ADAM, Entrant, adam
from suite.picture import draw
from suite.report import report
from suite.results import DEFAULT_PATH, Results
from suite.sharing import claim
from suite.tasks import GROUPS, LONG_TASKS, TASKS

ENDURANCE = 50_000


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"The real tier reads these files:\n\n{real_data.SOURCES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add(
        "command",
        choices=["adam", "rivals", "auto", "methods", "endure", "report", "picture", "forget"],
    )
    add("--tasks", nargs="+", choices=[*GROUPS, *TASKS], default=["all"], metavar="NAME")
    add("--seeds", nargs="+", type=int, default=CONFIRMATION_SEEDS)
    add("--long", action="store_true", help=f"ten times the calls, on {', '.join(LONG_TASKS)}")
    add("--equal-time", action="store_true", help="also run auto in the time that Adam takes")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="options for auto")
    add("--data", type=Path, default=Path(), help="the folder of the real tier's files")
    add("--results", type=Path, default=DEFAULT_PATH, help="the file of finished runs")
    add("--output", type=Path, default=Path("suite.png"), help="where the picture goes")
    return parser.parse_args()


def run(comparison: Comparison, args: argparse.Namespace) -> None:
    auto = Entrant("auto", " ".join(sorted(args.set)))
    if args.command == "adam":
        comparison.measure(comparison.tuned())
    elif args.command == "rivals":
        comparison.measure(UNTUNED_ADAM)
        comparison.measure(SOAP)
    elif args.command == "methods":
        for method in METHODS:
            comparison.measure(method)
    elif args.command == "endure":
        # Tuning at this length would take hours, so Adam gets its setting for the long runs.
        tuned = replace(comparison, length=LONG).tuned()
        slower = adam(**tuned.options | {"lr": tuned.options["lr"] / 4})
        for entrant in (auto, tuned, slower):
            print(*entrant, comparison.measure(entrant, ENDURANCE))
    elif args.equal_time:
        comparison.at_equal_time(auto)
    else:
        comparison.measure(auto)


def main() -> None:
    args = parse()
    os.environ[real_data.FOLDER_VARIABLE] = str(args.data)
    results = Results(args.results, read_only=args.command in ("report", "picture"))
    names = [name for word in args.tasks for name in GROUPS.get(word, [word])]
    seeds = tuple(args.seeds)
    usual = [Comparison(results, TASKS[name], seeds) for name in names]
    long = [Comparison(results, TASKS[name], seeds, LONG) for name in names if name in LONG_TASKS]

    if args.command == "report":
        print(report(usual, long))
    elif args.command == "picture":
        draw(usual, args.output)
    elif args.command == "forget":
        results.forget(["auto", *(method.optimizer for method in METHODS)])
    else:
        for comparison in claim(long if args.long else usual):
            run(comparison, args)


if __name__ == "__main__":
    main()
