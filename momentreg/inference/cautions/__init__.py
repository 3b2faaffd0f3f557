"""Cautions: the reasons why a p-value may be wrong in this sample, and what to type instead.

A caution is made in four steps, and is data until the last. Start with ``assembly``.

1. ``figures`` and ``evidence`` measure the fit: how many clusters or rows each coefficient depends
   on (``spread``), how strong its instruments are (``strength``), and so on.
2. The ``rules`` read those figures for one ``Case``: a test of some coefficients, by some method
   and covariance. Each gives a ``Finding``, most of them with the size that ``sizes`` predicts.
3. ``remedies`` applies the same rules to the ``alternatives`` that the user could type, and picks
   the first that passes. If none does, ``checks`` names something to look at.
4. A ``Caution`` (in ``records``) writes its sentences. Nothing reads them back.
"""
