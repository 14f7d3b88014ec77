import numpy


def one() -> int:
    return 1


def array() -> object:
    return numpy.ones(100_000_000, numpy.uint8)
