"""Prints a PEtab problem's log-likelihood at its nominal values, without priors."""

import argparse
import math
from pathlib import Path

import dajax as dj
from validation.petab.problem import load


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.petab", description=__doc__)
    parser.add_argument("problem", type=Path, help="the problem's YAML file")
    path = parser.parse_args().problem
    dj.setup()
    try:
        problem = load(path)
        value = float(dj.log_likelihood(problem.model, problem.nominal, problem.experiments))
    except (dj.DajaxError, OSError) as error:
        parser.exit(1, f"{path}: {error}\n")
    if math.isnan(value):
        parser.exit(1, f"{path}: the model cannot be simulated at the nominal values.\n")
    print(f"The log-likelihood of {path.stem} is {value:.6f}")


if __name__ == "__main__":
    main()
