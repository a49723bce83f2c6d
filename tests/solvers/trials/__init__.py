"""Random problems in awkward coordinates, whose results are judged with 70 digits on the data as rounded."""
