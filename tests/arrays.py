"""A small problem on arrays that many tests share."""

import numpy as np

import ran_hep
from analysis.cases import gaussian
from tests.helpers import QUICK

CASE = gaussian(0, 6000, 2)


def unfold(gen=CASE.gen, reco=CASE.reco, data=CASE.data, **options):
    return ran_hep.unfold(gen, reco, data, **{"training": QUICK} | options)


def spoilt(values, count, filler=np.nan):
    return np.where(np.arange(len(values))[:, None] < count, filler, values)
