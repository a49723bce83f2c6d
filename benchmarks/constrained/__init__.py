"""Problems with equalities and inequalities."""
