"""The numbers that several parts of the method share."""

# An inexact solve leaves this share of what it is compared with: the forcing term of inexact Newton methods.
INEXACT = 0.1
# An attempt makes progress if it leaves this share of the violation: ALGENCAN's τ.
PROGRESS = 0.5
# So many attempts may be in vain: updates, Newton steps, perturbations or random starts.
PATIENCE = 4
# A side search is left undecided after so many steps.
MOST_STEPS = 100
# A distance is small at this share of a length, and very small at its square.
NEAR = 1e-2
