"""From a fit to its ``Record``: the labels, notes and headline tests that every report shows.

Start with ``recording``, which assembles the record. ``labels`` describes the estimator, the
covariance and the sample in words, and ``notes`` writes the sentences under the summary.
``reporter`` has the class that a kind of model extends, to add to any of those or replace it.
"""
