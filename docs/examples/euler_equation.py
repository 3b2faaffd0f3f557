"""A consumption Euler equation on quarterly US data, 1959-2009 (from statsmodels)."""

from statsmodels.datasets import macrodata

import momentreg as mr

data = macrodata.load_pandas().data
data["growth"] = data.realcons / data.realcons.shift()

# With discount factor beta and risk aversion gamma, this error is unpredictable from the past.
model = mr.Model(
    "~ beta * (1 + realint / 400) * growth^(-gamma) - 1",
    data,
    params={"beta": 1, "gamma": 1},
    instruments="lag(realint) + lag(growth)",
    # Criteria of this model can be lowest at absurd values, so rule those out.
    bounds={"beta": (0.5, 1.5), "gamma": (-20, 20)},
)

# Quarterly averages make the errors serially correlated.
hac = {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}}
two_step = model.fit(**hac)
print(two_step.summary())
print(mr.compare({"Two-step": two_step, "Iterated": model.fit("iterated", **hac)}))

# The annual rate of time preference, by the delta method.
print(two_step.delta("beta^(-4) - 1"))

# This set stays valid if gamma is weakly identified. It is empty: no gamma satisfies the moments,
# which agrees with the overidentification test.
print(two_step.conf_set("gamma", kind="ar"))
