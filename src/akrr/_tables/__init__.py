"""Reading a table: frames in, features out.

A table has *columns*, and a model works on numeric *features*. The way from one to the other has two steps:

1. *Reading* gives one number for each cell: the number itself, a time in days or a level's code, and NaN for a gap.
2. *Expanding* fills the gaps, applies any bounds, and appends flags, calendar cycles and indicators.

`containers` and `column` hide how the table is held. `codings` reads each kind of column, and `inference` decides
which kind a column is. `survey`, `bounds` and `trends` learn the rest from the training rows, and `counters` checks
them for a leak. `encoder` holds the outcome, and `template` is what a refit keeps of it. `extent` records what the
training rows covered, and `new_rows` deals with rows that go beyond that.
"""
