"""SymPy as notation: symbols, helpers, and their translation to IR. Only this folder imports SymPy."""
