"""Another name for `nested_polynomials`."""

from torchioc.identification.learner.polynomials import nested_polynomials

ladder = nested_polynomials
