"""The equations of a formula model, built one by one and joined into a system.

Start with ``context``, which has what the equations share and what each one becomes.

- ``linear`` and ``nonlinear`` build one equation. ``linear_view`` and ``nonlinear_view`` give its
  residuals and predictions, and ``indexes`` finds the columns of each ``index()``.
- ``instruments`` makes a list of instruments orthogonal. ``coded`` keeps factors among them as
  integer codes, ``conditioning`` makes them from ``given=``, and ``simultaneity`` from the
  regressors of a system.
- ``subsets`` lets an equation hold on only some rows.
- ``systems`` joins the equations into one set of moments.
"""
