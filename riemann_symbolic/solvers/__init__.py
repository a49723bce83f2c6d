"""One Newton loop (`loop`), with its directions, step rules, stopping and preconditioning as parts."""
