"""Finds patients, studies, series and instances, for C-FIND, QIDO and the search box.

Throughout the package, `keys` is a data set of query keys: the attributes that a search matches on or asks for.
"""
