"""From a cost or a field to the expressions of its derivatives."""
