"""Reading tables of totals by place and period, whose rules differ from those of event lists.

`layouts` recognises such a table and makes it long. `labels` and `dates` read its periods, `values`
its counts, and `overlaps` settles the rows that count the same events. `reader` runs them in turn.
"""
