"""Sets vi.Limits, with no options, against Cooper, tuned for each of twelve problems.

    python benchmarks/limits_suite.py cooper --data FOLDER    # tune the baseline, and confirm it
    python benchmarks/limits_suite.py report --data FOLDER    # run what is missing, and print
    python benchmarks/limits_suite.py forget                  # after a change to vi.Limits

Each finished run is stored, so a command resumes where it stopped.
"""

import argparse
import os

from limited import comparison
from limited.problems import PROBLEMS
from suite import real_data


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"It reads the first two of these files:\n\n{real_data.SOURCES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=["cooper", "report", "forget"])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    parser.add_argument("--data", default=".", help="the folder of the data files")
    args = parser.parse_args()
    os.environ[real_data.FOLDER_VARIABLE] = args.data
    if args.command == "cooper":
        for name in args.problems:
            comparison.coopers(name)
    elif args.command == "report":
        print(comparison.table(args.problems))
    else:
        comparison.forget()


if __name__ == "__main__":
    main()
