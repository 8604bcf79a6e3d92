"""The former name of `Estimator`."""

from sm_excess.competing.estimator import Estimator

Problem = Estimator
