"""The objects that users get back from a fit, and the functions that combine several fits.

The layers below work on arrays. This one checks a user's arguments, calls those layers, and puts
names on the numbers that come back. Start at ``results.py``, which assembles the class ``Results``.

- ``portable/`` has the members that need only the estimates and their covariance, and so also serve
  a result that was loaded from a file.
- ``members/`` has the members that need the data, grouped by the question that they answer.
- ``across_fits/`` has ``compare`` and ``average``.
- ``base.py`` has the base classes of all those groups of members.
- ``conditions.py`` helps a member to say when it applies, which decides what ``dir()`` lists.
- ``origin.py`` lets a result fit its model again.
- ``comparable.py`` lets a bootstrap or an average be a column of ``compare``.
"""
