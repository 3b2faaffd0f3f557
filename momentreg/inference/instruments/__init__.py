"""Whether the instruments are valid, needed and strong, and tests that allow them to be weak.

Start with ``reduced_form``. It regresses a linear equation's residual and endogenous regressors on
its instruments, and most statistics here are functions of that regression. ``coefficients`` holds
its estimates, and computes their Wald statistics.

- Are they valid? ``overidentification`` has the J and C tests, and ``conditional_restriction`` the
  specification tests for a model with ``given=``.
- Are they needed? ``endogeneity`` has the Durbin-Wu-Hausman test.
- Are they strong? ``first_stage`` has the F statistics, and ``strength`` tests them against
  critical values for the bias.
- What if they are weak? ``weak_iv`` chooses a test that keeps its size, ``linear_tests`` has those
  for one linear equation (AR, K and CLR), and ``tf`` widens the usual interval.
- What if they are many? ``jackknife`` has the tests that leave out each row's own terms.
"""
