"""Reads and checks the options that users give for a table, above all those of ``compare``.

- ``parameters``: which parameters a comparison shows, and under which labels. Start here.
- ``spellings``: recognises one parameter under the different names that several fits give it.
- ``additions``: the user's own lines, headings and other text.
- ``keywords``: advice on a keyword that a table does not have.
"""
