"""Reading a table: frames in, features out.

A table has *columns*, and a model works on numeric *features*. The way from one to the other has two steps:

1. *Reading* gives one number for each cell: the number itself, a time in days or a level's code, and NaN for a gap.
2. *Expanding* fills the gaps, applies any bounds, and appends flags, calendar cycles and indicators.

`containers` and `column` hide how the table is held. `codings` reads each kind of column, and `inference` decides
which kind a column is. `survey` and `bounds` learn the rest from the training rows. `encoder` holds the outcome.
"""
