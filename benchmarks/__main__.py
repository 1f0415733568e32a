"""Time jaxsync beside its peers, and print the results as Markdown."""

import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from .harness.machine import CORES, describe
from .harness.report import Report, speed_table
from .harness.workers import run_job

# Each job and its folder. These have `run(quick)`, which returns rows for the one table.
SPEED = {
    "floquet": "periodic",
    "rossler_sweep": "chaotic",
    "rossler_msf": "chaotic",
    "rossler_delay": "chaotic",
    "sparse_network": "chaotic",
    "lorenz": "chaotic",
    "maps": "periodic",
    "gradient": "periodic",
    "whole_process": "process",
}
# These have `main(quick)`, which prints for itself and returns False if a check failed.
OTHERS = {
    "accuracy": "errors",
    "scaling": "process",
    "design": "designs",
    "open_questions": "designs",
    "references": "chaotic",
}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "jobs",
        nargs="*",
        metavar="JOB",
        help=f"by default all of {', '.join(SPEED)}; on request {', '.join(OTHERS)}",
    )
    parser.add_argument(
        "--quick", action="store_true", help="only check that the answers agree, at small sizes"
    )
    arguments = parser.parse_args()
    for job in arguments.jobs:
        if job not in SPEED | OTHERS:
            parser.error(f"there is no job {job!r}; choose from {', '.join(SPEED | OTHERS)}")
    return arguments


def main() -> int:
    arguments = parse()
    jobs, quick = list(dict.fromkeys(arguments.jobs or SPEED)), arguments.quick
    print(describe(), end="\n\n", flush=True)

    def report(job: str) -> Report:
        start = time.perf_counter()
        result = run_job(f"{SPEED[job]}.{job}", "run", quick)
        print(f"{job} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
        return result

    # A quick check times nothing, so its jobs may share the machine.
    with ThreadPoolExecutor(min(CORES, 4)) as pool:
        reports = list((pool.map if quick else map)(report, [j for j in jobs if j in SPEED]))
    if reports:
        print(speed_table(reports, quick), end="\n\n", flush=True)
    failed = [f"{r.title}: {row.name}" for r in reports for row in r.rows if not row.ok]
    for job in (job for job in jobs if job in OTHERS):
        if run_job(f"{OTHERS[job]}.{job}", "main", quick) is False:
            failed.append(job)
    for name in failed:
        print(f"Failed: {name}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
