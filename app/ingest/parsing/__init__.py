"""Read one cell as a number, a unit or a time. A bad cell raises ValueError with the cause.

`values` reads numbers, glucose and units. `times` reads times, with `dates` and `time_of_day` for their two halves,
and `zones` a time zone. `vocabulary` reads a column's name.
"""
