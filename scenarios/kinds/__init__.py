"""A module for each kind of scenario, named as its `kind:` key with underscores.

Each has `SPEC`, the pydantic class of the kind's keys, and `build(spec, namespace, files)`, which returns the
game. `spec` is an instance of `SPEC`, `namespace` already holds the scenario's parameters, tables and
expressions, and `files` reads the data files that it names. A mistake in the scenario raises `InputError`.

`common.py` and `players.py` are no kinds: they hold the sections that several kinds share.
The docstrings of spec classes are written for users, since `equiplay schema` prints them.
"""
