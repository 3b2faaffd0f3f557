"""Engel's (1857) food budgets (from statsmodels), as a conditional restriction."""

from statsmodels.datasets import engel

import momentreg as mr

data = engel.load_pandas().data
formula = "I(foodexp / income) ~ log(income)"

# The food share's error has mean zero at every income. No instruments need to be chosen.
model = mr.Model(formula, data, given="log(income)")
fits = {method: model.fit(method) for method in ("smd", "optimal", "dl")}

# With income as its own instrument, 2SLS uses only that the error is uncorrelated with it.
fits["2sls"] = mr.Model(formula, data).fit("2sls")
print(mr.compare(fits))

# The likelihood-ratio interval need not be symmetric.
print(fits["smd"].conf_set("log(income)"))

# Is the share linear in log income? This test has power against any other shape.
print(fits["smd"].spec_test(seed=0))
