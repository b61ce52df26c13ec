"""The chance with which each check may accuse a true model.

Each is for the fit as a whole, and its check shares it out among the streams, strata and counts that it tests. They add
up to 10%, which therefore bounds the chance of any false alarm, however many series there are. The real chance is
lower, since a fitted model lies nearer to its counts than the true one does. `workflows/verdicts.py` measures it.

The shares are a judgement. The largest goes to stretches, by which a changed rate is most often found.
"""

OUTLIERS = 0.01
STRETCHES = 0.025
DISTRIBUTION = 0.01  # of the PITs of a stream
RUNS = 0.01  # in a stream
SINGLE_STRATA = 0.005  # the same two faults, in one stratum alone
STRAYS = 0.01
ROUGHNESS = 0.01
FAR_OUT = 0.02
