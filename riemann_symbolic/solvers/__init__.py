"""`plan` chooses a method, made of a direction, a globalisation and the verdict, and `driver` runs it."""
