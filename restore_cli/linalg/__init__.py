"""Linear algebra on images, for the solution methods and the processing stages.

Nothing here depends on which method calls it.

system                       the Newton matrix K' D1 K + G' D2 G + D3, for the blur K and the differences G
krylov                       the operator type and the stopping rule of the iterative solvers
cg, minres, gmres, lanczos   Krylov methods that work in place, on arrays of any shape
fsip, ilu                    sparse preconditioners for the Newton matrix
transform, metric, laplacian matrices that a cosine or Fourier transform inverts
fista, parabola              projected gradient descent, and the minimum of a parabola through three points
"""
