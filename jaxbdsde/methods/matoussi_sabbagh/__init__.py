"""The regression scheme of Matoussi and Sabbagh, to the letter.

A. Matoussi and W. Sabbagh, "Numerical Computation for Backward Doubly SDEs with random terminal time": the
scheme of section 3.2, by the algorithm of section 5.1. `solver` joins the `forward` and `backward` passes.
"""
