"""The three images that `plot` shows side by side. An instrument's `compare` takes them from the log."""

from typing import NamedTuple

from mpibreg.arrays import Array


class Comparison(NamedTuple):
    before: Array
    result: Array
    residual: Array  # data − prediction
    in_deviations: bool  # whether the residual is in standard deviations of the noise
    title: str = "Data"  # of `before`
    one_scale: bool = False  # `before` is shown in the greys of the result
    residual_axes: tuple[str, str] = ("", "")  # down and across
