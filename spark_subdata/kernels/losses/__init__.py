"""The likelihoods that a penalised fit minimises, from Gram matrices or from rows."""
