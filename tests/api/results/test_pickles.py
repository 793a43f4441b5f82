import pickle
import subprocess
import sys

import numpy as np

import dask_anorm as an

Y = np.random.default_rng(0).normal(size=(30, 5, 4)).cumsum(2)
SHOW = """
import pickle, sys
results = pickle.load(sys.stdin.buffer)
pickle.dump([(repr(each), each.mean.values, each) for each in results], sys.stdout.buffer)
"""


def test_results_go_to_another_process_and_back():
    results = [
        an.fit(Y, replicates=0, cov={2: "ar1"}),
        an.fit_factor(Y, {1: 1, 2: 1}, replicates=0, tol=0.1),
        an.sample_posterior(Y, replicates=0, draws=3, warmup=0, chains=1, seed=0),
        an.ArrayNormal(Y[0], {1: an.AR1(0.5)}),
    ]
    child = subprocess.run(
        [sys.executable, "-c", SHOW], input=pickle.dumps(results), capture_output=True, check=True
    )
    for result, (text, mean, back) in zip(results, pickle.loads(child.stdout), strict=True):
        assert text == repr(back) == repr(result)
        np.testing.assert_array_equal(mean, result.mean)
