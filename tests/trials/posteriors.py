"""`python -m tests.trials.posteriors`: `posterior` of a black box, against the exact one."""

import argparse

import numpy as np

from tests.trials.__main__ import call
from tests.trials.families import FAMILIES, HIDDEN, generate

MOST_SHIFT, SD_RATIOS = 0.5, (0.8, 1.35)  # the aim, in exact sds


def line(family, seed, budget):
    exact = call("study", family, seed)
    found = call("posterior", family, seed, exact["data"], exact["design"], budget)
    shifts = (np.array(found["mean"]) - exact["mean"]) / exact["sd"]
    ratios = np.array(found["sd"]) / exact["sd"]
    meets_aim = abs(shifts).max() <= MOST_SHIFT and SD_RATIOS[0] <= min(ratios)
    meets_aim &= max(ratios) <= SD_RATIOS[1]
    marks = {(True, True): "FALSE", (False, True): "warned", (False, False): "SILENT"}
    return (
        f"{family} {seed}: means off by {shifts.round(2)} sds, sds {ratios.round(2)} times the "
        f"exact, by {found['method']}, in {found['seconds']:.0f} s  "
        + marks.get((meets_aim, bool(found["warnings"])), "")
    )


def main():
    parser = argparse.ArgumentParser("python -m tests.trials.posteriors", description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--families", choices=FAMILIES, nargs="+", default=list(HIDDEN))
    parser.add_argument("--budget", type=int, default=20_000)
    options = parser.parse_args()
    for seed in options.seeds:
        for family in options.families:
            if (case := generate(family, seed)).study or case.piloted:
                print(line(family, seed, options.budget), flush=True)


if __name__ == "__main__":
    main()
