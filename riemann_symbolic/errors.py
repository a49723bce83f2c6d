"""What misuse raises. Each message names the thing at fault and the remedy."""


class ExpressionError(ValueError):
    """A declaration or an expression that the language does not accept."""


class DataError(ValueError):
    """Data, a point or a file that does not fit the problem."""
