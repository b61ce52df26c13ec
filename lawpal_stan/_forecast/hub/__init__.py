"""Submissions to forecast hubs that are built on the hubverse, such as FluSight.

A hub describes what it accepts in a file named `tasks.json`. The hubverse fixes the last three columns of a submission
(`output_type`, `output_type_id` and `value`), and each hub chooses the others, which are called task ids.

Start with `submission.py`, which has the public functions. A table is made in two steps:

1. A `Plan` says which series, horizons and output types go into it. `hub_plan.py` takes the plan from a hub's rules,
   which `rules.py` reads. `default_plan.py` makes one in the shape of FluSight's, for a user who gives no rules.
2. `table.py` computes the rows of any plan. It is the only builder of tables.

`check.py` tests a finished table against a hub's rules, and `weeks.py` works out weeks, horizons and end dates.
"""
