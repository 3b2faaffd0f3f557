"""From the user's specification and data to a model that estimators can fit.

Start with ``recipe``. A ``Recipe`` is a checked specification with its data, and building it gives
a ``Built``: the moments on a sample, with all their names.

What every kind of model uses, including those under ``momentreg.kinds``:

- ``recipe``, ``built`` and ``equation_view``: the three classes that a kind of model provides;
- ``preparation`` and ``constraints``: bounds, redundant moments, identification, constraints;
- ``by_entity``: the base of panel models whose observation is the entity;
- ``features``: how a model states what it cannot do;
- ``mean_function``: the base of models that read a linear formula through a nonlinear mean;
- ``prediction``: predictions on new data;
- ``columns``: columns of data made independent and orthogonal.

The models that this package builds itself:

- ``formula_arguments``, ``formulas`` and ``equations``: a model written as formulas;
- ``partitioned``: the same on a Dask frame;
- ``stages``: the first stage or the reduced form of a linear equation;
- ``functions``: a model given as a Python function of the parameters and the data.
"""
