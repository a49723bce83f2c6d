"""Models whose data is given as `rs.Rows`."""
