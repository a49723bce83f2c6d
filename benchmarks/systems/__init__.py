"""The "Newton systems": families whose time goes into a large unsymmetric, coupled or bordered equation."""
