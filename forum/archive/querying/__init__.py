"""Finding patients, studies, series and instances, for C-FIND, QIDO and the search box."""
