"""The solver for low dimensions: Galerkin's method on splines, with the mean over a step as one matrix.

Read `solver` for the whole, `sweep` for one solve on one mesh, and `backward` for the step. In the order in
which a solve uses the rest:

    pilot, details, knots   where X goes and where u is intricate, and so where the knots go
    shortfall               where X gets further than the pilot does
    grid, cut, space        the splines, and the points inside the domain and on its boundary
    galerkin, flux, forms   the matrices M and A
    attainment, singular    whether X gets to a face on which its diffusion is zero, and the knots there
    steps, lenders, maps    the exponential of a step, as the few products that the loop makes
    course, projection      each piece's mesh and step, and what dates and a moving domain do between them
    obstacle                its push
    sampling, points        the problem's functions on the mesh
    reaction, transport     what f and g add, with many modes too; and noise that moves u far
    forward, assumptions    the law of X, and the warnings
    second, estimate        the solve that checks the first, and the error
    quadrature              the part of it that comes from coefficients that jump
    roughness               where on the mesh that error arises
    refinement, placement   on the host: a better `tuning`, where that error is large
    history                 u at all times, for a field

With no horizon, `steady_walk`, `steady_knots` and `steady` take the place of the knots and of the sweep.
"""
