"""From algebra to ordered operations, packed into passes over the rows."""
