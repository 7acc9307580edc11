"""Prints SciPy's version, its seconds and its optimum for two CSV files of points."""

import sys
import time

import numpy
import scipy
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist


def main(treated_file: str, control_file: str) -> None:
    treated = numpy.loadtxt(treated_file, delimiter=",")
    control = numpy.loadtxt(control_file, delimiter=",")
    start = time.perf_counter()
    distances = cdist(treated, control)
    total = distances[linear_sum_assignment(distances)].sum()
    print(scipy.__version__, time.perf_counter() - start, float(total), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
