"""Tracing: turn a game's formulas into the differentiable functions that the agents evaluate.

A *group* is a set of players, its *members*, who share their formulas and differ only in their numbers. A
single player is a group of one.

A *template* is the optimization problem of one member of a group: its cost and constraints as functions of
its own variables, of the signals that it reads, and of its own numbers. A group is traced once, and its
template is evaluated on a table with a row for each member.

A *signal* is a number through which players affect one another or a shared constraint. It is the sum, over
one group, of a *term* that each member computes from its own variables. In a Cournot market the total output
is a signal, and a firm's output is its term. A group *writes* the signals that it has terms in, and *reads*
those that occur in its problem. A player is sent these signals instead of its rivals' strategies.

A *kink* is an abs, min or max. To *lift* a kink or a long sum is to replace it by an *extra variable* with
constraints that define it, which keeps the problem smooth and sparse. A *profile* is the vector of all
players' variables: the *decisions* that the user declared, and the extra variables.

Start with `assemble.trace`, which returns a `template.TracedGame`.
"""
