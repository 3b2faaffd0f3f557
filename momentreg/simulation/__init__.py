"""Monte Carlo experiments, which users run with ``momentreg.simulate``.

``run`` draws the samples and fits each one, and ``table`` sums up the outcomes.
"""
