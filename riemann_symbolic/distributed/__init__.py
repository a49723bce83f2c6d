"""Rows that are split over MPI ranks: their sums, ghost entries and sparse matrices. MPI is imported late."""
