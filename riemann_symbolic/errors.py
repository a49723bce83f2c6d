"""What misuse raises. Each message names the thing at fault and the remedy."""


class ExpressionError(ValueError):
    """A declaration or an expression that the language does not accept."""


class DataError(ValueError):
    """Data, a point or a file that does not fit the problem."""


class SetupFailed(ArithmeticError):
    """A preconditioner could not be built for this matrix. It never leaves a solver."""


class TooLarge(SetupFailed):
    """It would exceed the memory, or the integers of a library."""
