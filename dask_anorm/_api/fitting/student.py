"""TO BE WRITTEN."""

from dask_anorm._api.fitting.variant import Variant
from dask_anorm._api.mle.result import Fit


class StudentFit(Fit):
    """TO BE WRITTEN."""

    _KIND, _VERSION = "student_fit", 2


class Student(Variant):
    """TO BE WRITTEN."""
