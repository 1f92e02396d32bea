"""What Nightscout uploaders write and read, mapped onto readings, meals and doses.

In this package words are Nightscout's where they name its documents: an entry is a reading, and a treatment is a
meal, a dose or both.
"""
