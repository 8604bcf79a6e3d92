"""The reader of all that the first release stored. It is frozen, as those files are.

It turns their state into today's records, which it knows only by their tags and fields.
"""
