"""Reading users' tables of events and covariates.

`formats` opens a file or a data frame as a `Table`. `time` and `place` each choose their columns
and parse them. `record` joins several tables and selects rows. `events`, `covariates`,
`neighbours` and `holidays` are the readers that use these. `events` hands a table of totals on to
`totals`.
"""
